"""`cooploc solve`."""

from typing import Annotated

import typer

from cooploc.commands.common import (
    ColumnsOption,
    ExtentOption,
    FloorPlanOption,
    OutOption,
    SeedOption,
    Settings,
    SiteArgument,
    print_result,
    progress_bars,
    with_columns,
    with_method_flags,
)

_METHODS = (
    "auto, exact, mcmc, nuts, nbp, nbp-st, trw-nbp, nbp-tg, ngbp-jt, ngbp-pjt, pbp, grid-bp, laplace, "
    "or your own as file.py:function."
)
_FRAME = "With too few anchors: the nodes to put at the origin, along +x and on the +y side."


@with_method_flags
def command(
    site: SiteArgument,
    out: OutOption,
    method: Annotated[str, typer.Option(metavar="M", help=_METHODS)] = "auto",
    seed: SeedOption = 0,
    smooth: Annotated[
        bool, typer.Option("--smooth", help="Let each position of a track use later readings too.")
    ] = False,
    frame: Annotated[str, typer.Option(metavar="A,B,C", help=_FRAME, show_default=False)] = "",
    columns: ColumnsOption = None,
    floor_plan: FloorPlanOption = None,
    extent: ExtentOption = None,
    *,
    settings: Settings,
) -> None:
    """Locate a site's nodes, with error bars and a diagnosis.

    Writes estimates.csv, posterior.nc, summary.json and report.html.
    """
    from cooploc.workflows.solve import solve

    with progress_bars() as progress:
        result = solve(
            with_columns(site, columns),
            method,
            seed=seed,
            out=out,
            smooth=smooth,
            frame=frame,
            floor_plan=floor_plan,
            extent=extent,
            progress=progress,
            **settings,
        )
    print_result(result, out)
