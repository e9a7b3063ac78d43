"""`reproduce`: run the experiments of the four papers, and judge their claims."""

from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path

from cooploc.datasets.tables.text import quoted, suggestion
from cooploc.inference.options import Progress, no_progress
from cooploc.models.errors import InputError
from cooploc.reports.output import StrPath, check_output
from cooploc.reports.pages.reproduce import reproduction_page
from cooploc.reports.papers import (
    gbp_jt,
    nbp_st,
    pjt_beliefs,
    pjt_office,
    pjt_scaling,
    trw_clique,
    trw_degree,
)
from cooploc.reports.papers.experiment import Experiment
from cooploc.reports.results.reproduction import FILES, Outcome, Reproduction
from cooploc.reports.studies.runner import run_study

MAX_RUNS = 10_000
# Each paper's experiments, given the path of Patwari's data.
PAPERS: dict[str, Callable[[str | Path | None], Sequence[Experiment]]] = {
    "gbp-jt": lambda data: [gbp_jt.LOOP],
    "nbp-st": lambda data: [nbp_st.LAB],
    "trw-nbp": lambda data: [trw_clique.CLIQUE, trw_degree.LINE, trw_degree.PLANE],
    "ngbp-pjt": lambda data: [
        pjt_beliefs.BELIEFS,
        pjt_beliefs.CONVERGENCE,
        pjt_scaling.BY_RADIUS,
        pjt_scaling.BY_SIZE,
        pjt_office.office(data),
    ],
}


def reproduce(
    paper: str = "all",
    *,
    quick: bool = False,
    runs: int | None = None,
    data: str | Path | None = None,
    seed: int = 0,
    out: StrPath | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    progress: Progress = no_progress,
) -> Reproduction:
    """Run the experiments of "gbp-jt", "nbp-st", "trw-nbp", "ngbp-pjt" or "all", and judge their claims.

    `quick` uses fewer networks and changes nothing else. `runs` sets their number for every reading.
    `data` is Patwari's, as for `replay`. With `out`, each run is saved as it ends and the same call resumes.
    """
    if paper != "all" and paper not in PAPERS:
        raise InputError(f"unknown paper {quoted(paper)}: {suggestion(paper, [*PAPERS, 'all'])}")
    if runs is not None and not 1 <= runs <= MAX_RUNS:
        raise InputError(f"runs must be from 1 to {MAX_RUNS:,}, not {runs}")
    if seed < 0:
        raise InputError(f"the seed must not be negative, and it is {seed}")
    inputs = [] if data is None else [data]
    folder = None if out is None else check_output(out, FILES, inputs) / "runs"
    # All are declared first, so that bad data are refused before any work.
    chosen = [(name, each) for name in PAPERS if paper in (name, "all") for each in PAPERS[name](data)]
    start = partial(run_study, seed=seed, workers=workers, scheduler=scheduler, progress=progress)
    outcomes = []
    for name, experiment in chosen:
        plan, work = experiment.plan(quick, runs), partial(experiment.work, seed)
        studies = {
            reading: start(work, wanted, folder, label=f"{name}: {experiment.name}, {reading}")
            for reading, wanted in plan.items()
        }
        outcomes.append(Outcome(name, experiment, plan, studies))
    result = Reproduction(tuple(outcomes), seed, draw=reproduction_page, inputs=inputs)
    if out is not None:
        result.save(out)
    return result
