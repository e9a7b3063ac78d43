"""`cooploc calibration`."""

from typing import Annotated

import typer

from cooploc.commands.common import (
    MethodsOption,
    OutOption,
    SeedOption,
    Settings,
    print_result,
    print_text,
    progress_bars,
    split_list,
    with_method_flags,
)
from cooploc.models.errors import InputError

WorkersOption = Annotated[
    int | None, typer.Option(min=0, metavar="N", help="Local processes; by default, one for each core.")
]
SchedulerOption = Annotated[str | None, typer.Option(metavar="ADDRESS", help="Run on this Dask cluster.")]


@with_method_flags
def command(
    scenario: Annotated[str, typer.Argument(metavar="SCENARIO", help="Such as clique4, rss60 or toa60.")],
    out: OutOption,
    methods: MethodsOption = None,
    runs: Annotated[int, typer.Option(min=1, metavar="N", help="Networks to simulate.")] = 50,
    reference: Annotated[str, typer.Option(metavar="R", help="auto, exact, mcmc or nuts.")] = "auto",
    split: Annotated[
        bool, typer.Option(help="Split the error into loops, dropped edges and particles.")
    ] = True,
    workers: WorkersOption = None,
    scheduler: SchedulerOption = None,
    seed: SeedOption = 0,
    *,
    settings: Settings,
) -> None:
    """Test error bars over many simulated networks.

    A method is a built-in name, or your own as file.py:function. After Ctrl-C the same command resumes.
    """
    from cooploc.workflows.calibration import DEFAULT_METHODS, calibration

    chosen = split_list(methods) or DEFAULT_METHODS
    settings |= {"reference": reference, "split": split, "workers": workers, "scheduler": scheduler}
    try:
        with progress_bars() as progress:
            result = calibration(scenario, chosen, runs, seed, out, progress=progress, **settings)
    except KeyboardInterrupt:
        print_text("The finished runs are saved, and the same command resumes.")
        raise
    print_result(result, out)
    if result.methods and not result.verdicts.keys() & set(result.methods):
        raise InputError("every method failed")
