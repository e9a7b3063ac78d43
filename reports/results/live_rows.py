"""A live track's answers as rows with the columns of estimates.csv, without the cost of a data frame."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from cooploc.datasets.sites.site import Site
from cooploc.inference.tracking.filtering import Answers
from cooploc.models.arrays import AXES, Floats
from cooploc.reports.diagnosis.mixture_shapes import describe
from cooploc.reports.diagnosis.track import area_variances, row_flags


def live_rows(
    site: Site, area: Floats, names: Sequence[str], time: float, answers: Answers, links: int
) -> list[dict[str, Any]]:
    def place(position: Floats, prefix: str = "") -> dict[str, float]:
        columns = dict(zip(AXES, position.tolist(), strict=False))
        if site.frame is not None:
            columns |= dict(
                zip(("lat", "lon"), site.frame.to_degrees(position[None])[0].tolist(), strict=True)
            )
        return {prefix + name: value for name, value in columns.items()}

    found = describe(answers.widened(), np.zeros((len(names), len(area))))
    rows, axes, of_area = [], AXES[: len(area)], area_variances(area)
    columns = (
        names,
        found.shapes,
        found.means,
        found.covariances.tolist(),
        found.sizes.tolist(),
        answers.status.tolist(),
    )
    for name, shape, mean, cov, size, status in zip(*columns, strict=True):
        variances = [cov[at][at] for at in range(len(axes))]
        row = {
            "node": name,
            "time": time,
            **place(mean),
            **{f"sd_{axis}": each**0.5 for axis, each in zip(axes, variances, strict=True)},
            **{f"cov_{axes[i]}{axes[j]}": cov[i][j] for j in range(len(axes)) for i in range(j)},
            "region_size": size,
            "links": links,
            "converged": True,
            "ambiguous": len(shape.modes) > 1,
            "flags": " ".join(row_flags(shape, variances, status, of_area)),
            "modes": len(shape.modes),
        }
        for rank, mode in enumerate(shape.modes if len(shape.modes) > 1 else (), 1):
            row |= {f"mode{rank}_weight": mode.weight, **place(mode.centre, f"mode{rank}_")}
        rows.append(row)
    return rows
