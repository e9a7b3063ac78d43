"""The figures of a track, drawn from its table of estimates alone. Nodes need not share their times."""

from statistics import NormalDist

import numpy as np
import pandas as pd

from cooploc.models.arrays import AXES, Floats
from cooploc.models.field import Field
from cooploc.reports.pages.colours import BLUE, COLOURS, INK
from cooploc.reports.pages.maps import alarm, draw_anchors_and_names, fitted_size, map_panel
from cooploc.reports.pages.outlines import MAX_NAMED, ellipses
from cooploc.reports.pages.svg import Drawing, Panel
from cooploc.reports.results.readable import time_text
from cooploc.reports.scores.regions import NOMINAL
from cooploc.reports.text import shortened

MAX_BANDS = 6
# The rows that a map holds in all, and that a band holds for one node.
MAP_ROWS, BAND_ROWS = 20_000, 1_500


def track_rows(estimates: pd.DataFrame, truth: Floats) -> pd.DataFrame:
    """The estimates with `true_x`, …, and with `seconds` to plot: dates count from the first."""
    times = estimates["time"]
    seconds = times if pd.api.types.is_numeric_dtype(times) else (times - times.min()).dt.total_seconds()
    true = {f"true_{axis}": values for axis, values in zip(AXES, truth.T, strict=False)}
    return estimates.assign(seconds=seconds, **true)


def thinned_rows(rows: pd.DataFrame, limit: int) -> pd.DataFrame:
    """About `limit` rows of each node: its first, its last, and one of each stretch, flagged if any is."""
    nodes = rows.groupby("node", sort=False)
    rank, count = nodes.cumcount(), nodes["node"].transform("size")
    kept = (rows["flags"] != "").groupby([nodes.ngroup(), rank * limit // count]).idxmax()
    return rows[rows.index.isin(kept) | (rank == 0) | (rank == count - 1)]


def row_places(rows: pd.DataFrame) -> Floats:
    """(row, axis) means, or heaviest modes where there are several: the node is not at their mean."""
    axes = [axis for axis in AXES if axis in rows]
    modes = rows.reindex(columns=[f"mode1_{axis}" for axis in axes]).to_numpy(float)
    return np.where((rows["modes"] > 1).to_numpy()[:, None], modes, rows[axes])


def row_ellipses(rows: pd.DataFrame) -> Floats:
    """(row, corner, 2) 90% ellipses, seen from above."""
    entries = np.c_[rows["sd_x"] ** 2, rows["cov_xy"], rows["cov_xy"], rows["sd_y"] ** 2]
    return ellipses(rows[["x", "y"]].to_numpy(), entries.reshape(-1, 2, 2))


def tracks_figure(field: Field, rows: pd.DataFrame) -> Drawing:
    """Each node's path from above, and its last ellipse."""
    count = rows["node"].nunique()
    rows, panel = thinned_rows(rows, max(MAP_ROWS // count, 2)), map_panel([0, 1])
    for index, (_, own) in enumerate(rows.groupby("node", sort=False)):
        colour = COLOURS[index % len(COLOURS)]
        panel.lines(row_places(own)[None, :, :2], colour, 1.4, label="" if index else "path")
        panel.lines(own[["true_x", "true_y"]].to_numpy()[None], INK, 0.9, dotted=True, label="truth")
    last = rows.drop_duplicates("node", keep="last")
    panel.regions([[ring] for ring in row_ellipses(last)], BLUE, label="last 90% ellipse")
    named = last.head(MAX_NAMED * (count <= MAX_NAMED))
    draw_anchors_and_names(panel, field, [0, 1], named["node"].tolist(), row_places(named)[:, :2])
    return Drawing([panel], fitted_size(panel, 740), alarm=alarm(rows["converged"].all()))


def bands_figure(rows: pd.DataFrame) -> Drawing:
    """Each unknown coordinate against time, for the first nodes."""
    is_dated = not pd.api.types.is_numeric_dtype(rows["time"])
    clock = f"seconds after {time_text(rows['time'].min())}" if is_dated else "time"
    nodes, reach = rows["node"].unique()[:MAX_BANDS], NormalDist().inv_cdf((1 + NOMINAL) / 2)
    moving = [axis for axis in AXES if axis in rows and rows[f"sd_{axis}"].any()] or ["x"]
    panels = []
    for name in nodes:
        own = thinned_rows(rows[rows["node"] == name], BAND_ROWS)
        for axis in moving:
            panel = Panel(clock * (name == nodes[-1]), f"{shortened(name, 10)}: {axis} (m)")
            mean, half = own[axis], reach * own[f"sd_{axis}"]
            below, above, middle, true = (
                np.c_[own["seconds"], each] for each in (mean - half, mean + half, mean, own[f"true_{axis}"])
            )
            panel.regions([[np.r_[below, above[::-1]]]], BLUE, 0, f"mean ± {reach:.2f} sd")
            panel.lines(middle[None], BLUE, 1.3, label="mean")
            panel.lines(true[None], INK, 1.3, dotted=True, label="truth")
            panels.append(panel)
    size = (960 / len(moving), 135 + 100 / len(nodes))
    return Drawing(panels, size, len(moving), alarm(rows["converged"].all()))
