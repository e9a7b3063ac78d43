"""`cooploc fit-channel`."""

from typing import Annotated

import typer

from cooploc.commands.common import ColumnsOption, SiteArgument, print_text, print_warnings, with_columns


def command(
    site: SiteArgument,
    noise: Annotated[
        str, typer.Option(metavar="FAMILY", help="auto, gaussian, lognormal, nlos, or empirical (RSS too).")
    ] = "auto",
    threshold: Annotated[
        float | None, typer.Option(metavar="DBM", help="The weakest reliable RSS, for empirical noise.")
    ] = None,
    columns: ColumnsOption = None,
) -> None:
    """Print a model.toml fitted to a surveyed site."""
    from cooploc.workflows.fit_channel import fit_channel

    fit = fit_channel(with_columns(site, columns), noise, threshold)
    print_text(fit.to_toml().rstrip("\n"))
    print_warnings(fit.warnings)
