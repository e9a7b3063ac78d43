"""The figures of a track, drawn from its table of estimates alone. Nodes need not share their times."""

from collections.abc import Sequence
from dataclasses import replace
from statistics import NormalDist
from typing import Any

import numpy as np
import pandas as pd

from cooploc.datasets.sites.site import Site
from cooploc.models.arrays import AXES, Floats
from cooploc.reports.pages.colours import BLUE, COLOURS, INK
from cooploc.reports.pages.drawing import Drawing, Panel
from cooploc.reports.pages.explorer import Explorer, anchor_facts, node_facts
from cooploc.reports.pages.maps import ABOVE, alarm, draw_anchors, map_drawing, map_panel, rows_panel
from cooploc.reports.pages.outlines import MAX_NAMED, RADIUS, ellipses
from cooploc.reports.results.estimates import region_unit
from cooploc.reports.results.readable import time_text
from cooploc.reports.scores.regions import NOMINAL
from cooploc.reports.text import shortened

MAX_BANDS = 6
# The rows that a map holds in all, and that a band holds for one node.
MAP_ROWS, BAND_ROWS = 50_000, 1_500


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


def track_caption(rows: pd.DataFrame) -> str:
    counts = rows["node"].value_counts()
    thinning = " Long tracks are thinned." * bool(counts.max() > MAP_ROWS // len(counts))
    return f"Each node's path, through its heaviest mode where it has several.{thinning}"


def track_explorer(
    site: Site, rows: pd.DataFrame, links: pd.DataFrame | None = None, anchors: Sequence[dict[str, Any]] = ()
) -> Explorer:
    """Each node's path from above. `links` and `anchors` are as the diagnosis and the summary have them."""
    if links is not None:
        links = links.assign(
            time=np.unique(_epoch(rows["time"])).take(links["step"].to_numpy(int), mode="clip")
        )
        links = links.sort_values("time", kind="stable")
    network, nodes = site.network, rows["node"].unique().tolist()
    rows = thinned_rows(rows, max(MAP_ROWS // len(nodes), 2)).sort_values("seconds", kind="stable")
    truth = rows.filter(like="true_").to_numpy()
    facts = node_facts(rows, truth, region_unit(network)).assign(_time=_epoch(rows["time"]))
    places = np.c_[network.known, np.full(len(network.names), -0.5)][:, :2]
    if network.dim == 1:
        panel, row = rows_panel(nodes), pd.Index(nodes).get_indexer(rows["node"])
        facts["_y"], rows = row, rows.assign(y=row, true_y=row, sd_y=0.05, cov_xy=0.0)
    else:
        panel = map_panel(ABOVE, plan=site.floor_plan)
    modes = _mode_places(rows)
    path = np.array([each[0] for each in modes])
    true = rows[["true_x", "true_y"]].to_numpy()
    by_node = list(rows.groupby("node", sort=False).indices.values())
    for index, colour in enumerate(COLOURS):
        panel.lines(_joined(path, by_node[index :: len(COLOURS)]), colour, 1, opacity=0.7, label="path")
    panel.lines(_joined(true, by_node), INK, 0.8, opacity=0.6, dashed=True, label="true path")
    fixed = np.flatnonzero(network.is_anchor)
    draw_anchors(panel, places, fixed, len(fixed) <= MAX_NAMED)
    panel.names([network.names[node] for node in fixed], places[fixed])
    panel.places = places

    last = [own[-1] for own in by_node]
    entries = np.c_[rows["sd_x"] ** 2, rows["cov_xy"], rows["cov_xy"], rows["sd_y"] ** 2].reshape(-1, 2, 2)
    still = replace(panel, marks=list(panel.marks))
    ovals = ellipses(rows[["x", "y"]].to_numpy()[last], entries[last])
    still.regions([[oval] for oval in ovals], BLUE, label="last 90% ellipse")
    still.names(rows["node"].iloc[last].tolist(), path[last])
    panel.limits = still.corners()

    geometry = _ellipse_factors(entries) | {"_true_x": true[:, 0], "_true_y": true[:, 1]}
    facts = facts.assign(**{name: values.round(5) for name, values in geometry.items()})
    facts["_modes"] = pd.Series(
        [each.round(5).tolist() if len(each) > 1 else None for each in modes], rows.index
    )
    return Explorer(
        map_drawing([still], alarm(rows["converged"].all())),
        [panel],
        network.names,
        anchor_facts(network.names, network.known, anchors),
        links,
        facts.dropna(axis=1, how="all"),
        site.dated,
    )


def _epoch(times: pd.Series) -> pd.Series:
    """Dates as seconds since 1970."""
    return (
        times
        if pd.api.types.is_numeric_dtype(times)
        else (times - pd.Timestamp(0, tz="UTC")).dt.total_seconds()
    )


def _mode_places(rows: pd.DataFrame) -> list[Floats]:
    """Each row's (mode, 2) places from above. Where it has several, the node is not at their mean."""
    counts, means = rows["modes"].tolist(), rows[["x", "y"]].to_numpy(float)
    ranks = range(1, max(counts) + 1)
    modes = np.stack([rows.reindex(columns=[f"mode{rank}_x", f"mode{rank}_y"]) for rank in ranks], axis=1)
    modes = np.where(np.isnan(modes), means[:, None], modes)
    return [each[:count] for each, count in zip(modes, counts, strict=True)]


def _joined(points: Floats, groups: list[np.ndarray]) -> Floats:
    """(1, point, 2): a line through each group of the points, with a break after it."""
    order = np.concatenate([[-1], *(np.r_[group, -1] for group in groups)])
    return np.r_[points, [[np.nan, np.nan]]][None, order]


def _ellipse_factors(covariances: Floats) -> dict[str, Floats]:
    """The Cholesky factor that turns a unit circle into each 90% ellipse."""
    xx = np.sqrt(covariances[:, 0, 0])
    yx = covariances[:, 0, 1] / np.maximum(xx, 1e-300)
    yy = np.sqrt(np.maximum(covariances[:, 1, 1] - yx**2, 0))
    return {"_xx": RADIUS * xx, "_yx": RADIUS * yx, "_yy": RADIUS * yy}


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
            panel.regions([[np.r_[below, above[::-1]]]], BLUE, 0, label=f"mean ± {reach:.2f} sd")
            panel.lines(middle[None], BLUE, 1.3, label="mean")
            panel.lines(true[None], INK, 1.3, dashed=True, label="truth")
            panels.append(panel)
    size = (960 / len(moving), 135 + 100 / len(nodes))
    return Drawing(panels, size, len(moving), alarm(rows["converged"].all()))
