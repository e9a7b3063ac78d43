"""`cooploc solve`."""

from typing import TYPE_CHECKING, Annotated

import typer

from cooploc.commands.common import (
    OutOption,
    SeedOption,
    Settings,
    SiteArgument,
    print_table,
    print_text,
    print_warnings,
    progress_bars,
    with_method_flags,
)

if TYPE_CHECKING:
    from cooploc.reports.results.result import Result

_METHODS = (
    "auto, exact, mcmc, nbp, nbp-st, trw-nbp, nbp-tg, ngbp-jt, ngbp-pjt, pbp, grid-bp, laplace, "
    "or your own as file.py:function."
)
_MOST_ROWS = 10


@with_method_flags
def command(
    site: SiteArgument,
    out: OutOption,
    method: Annotated[str, typer.Option(metavar="M", help=_METHODS)] = "auto",
    seed: SeedOption = 0,
    *,
    settings: Settings,
) -> None:
    """Locate a site's nodes, with error bars and a diagnosis.

    Writes estimates.csv, posterior.nc, summary.json and report.html.
    """
    from cooploc.workflows.solve import solve

    with progress_bars() as progress:
        result = solve(site, method, seed=seed, out=out, progress=progress, **settings)
    _show(result)
    print_warnings(result.warnings)
    print_text(f"Report: {out / 'report.html'}")


def _show(result: "Result") -> None:
    from cooploc.reports.results import readable

    summary, estimates = result.summary, result.estimates
    title = f"{summary['site']}: {readable.headline(summary)}\n\n{readable.estimates_caption(summary)}"
    table = readable.readable_estimates(estimates, summary["region_unit"])
    print_table(table, title, len(table) if len(table) <= readable.FEW_NODES else 2 * _MOST_ROWS)
    if summary["modes"]:
        print_table(readable.readable_modes(estimates), "\nModes of ambiguous nodes", 2 * _MOST_ROWS)
    if any(anchor["suspect"] for anchor in summary["anchors"]):
        print_table(readable.anchors_table(summary), "\nAnchors", _MOST_ROWS)
    if summary["suspect_links"]:
        print_table(readable.links_table(summary), "\nSuspect links", _MOST_ROWS)
    if summary["learned"]:
        print_table(readable.learned_table(summary), "\nChannel")
    scores = "; ".join(f"{label}: {value}" for label, value in readable.score_facts(summary).items())
    lines = [readable.defaults_line(summary), scores, *summary["notes"], *readable.alarms(summary)]
    print_text("\n".join(["", *filter(None, lines)]))
