"""The `floor_plan` and `extent` that solve, validate and replay take."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from cooploc.datasets.sites.floor_plan import read_extent, read_floor_plan
from cooploc.datasets.sites.site import Site
from cooploc.models.errors import InputError
from cooploc.reports.output import StrPath

# A picture's left, right, bottom and top edges: in metres, or in degrees on a site that was given so.
Extent = str | Sequence[float]
# Beyond this factor, a picture's proportions and its extent's disagree.
MAX_STRETCH = 1.05


def with_floor_plan(site: Site, file: StrPath | None, extent: Extent | None) -> Site:
    if file is None and extent is None:
        return site
    if file is None or extent is None:
        raise InputError(
            "a floor plan and its extent go together, as in --floor-plan a.png --extent 0,40,0,25"
        )
    if site.network.dim == 1:
        raise InputError(f"{site.name} has one axis, so it takes no floor plan")
    corners = read_extent(extent)
    if site.frame is not None:
        if (np.abs(corners) > [360, 90]).any():
            raise InputError(
                "this site is in degrees, so its extent is west, east, south and north in degrees"
            )
        corners = site.frame.to_metres(corners[:, ::-1])
    plan, warnings = read_floor_plan(file, corners), []
    anchors = site.network.known[site.network.is_anchor, :2]
    if len(anchors) and ((anchors.min(0) > plan.corners[1]) | (anchors.max(0) < plan.corners[0])).any():
        warnings.append("the floor plan lies away from all anchors")
    if (stretch := max(plan.stretch, 1 / plan.stretch)) > MAX_STRETCH:
        warnings.append(f"the floor plan is stretched {stretch:.2f} times along one axis")
    warnings = [f"{warning}; check its extent: left, right, bottom, top" for warning in warnings]
    return replace(site, floor_plan=plan, warnings=(*site.warnings, *warnings))
