"""`reproduce`: run the experiments of the four papers, and judge their claims."""

from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path

from cooploc.datasets.tables.text import quoted, suggestion
from cooploc.inference.options import Progress, no_progress
from cooploc.models.errors import InputError
from cooploc.reports.output import StrPath, check_output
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

MOST_RUNS = 10_000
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

    `quick` uses fewer networks and changes nothing else. `runs` sets their number in every experiment.
    `data` is Patwari's, as for `replay`. With `out`, each run is saved as it ends and the same call resumes.
    """
    if paper != "all" and paper not in PAPERS:
        raise InputError(f"unknown paper {quoted(paper)}: {suggestion(paper, [*PAPERS, 'all'])}")
    if runs is not None and not 1 <= runs <= MOST_RUNS:
        raise InputError(f"runs must be from 1 to {MOST_RUNS:,}, not {runs}")
    if seed < 0:
        raise InputError(f"the seed must not be negative, and it is {seed}")
    folder = None if out is None else check_output(out, FILES, [] if data is None else [data]) / "runs"
    # All are declared first, so that bad data are refused before any work.
    chosen = [(name, each) for name in PAPERS if paper in (name, "all") for each in PAPERS[name](data)]
    start = partial(run_study, seed=seed, workers=workers, scheduler=scheduler, progress=progress)
    outcomes = []
    for name, experiment in chosen:
        usual = experiment.networks.quick if quick else experiment.networks.full
        planned = 0 if experiment.unavailable else runs or usual
        wanted = [{"network": index, **each} for index in range(planned) for each in experiment.settings]
        study = start(partial(experiment.work, seed), wanted, folder, label=f"{name}: {experiment.name}")
        outcomes.append(Outcome(name, experiment, planned, study))
    result = Reproduction(tuple(outcomes), seed)
    if out is not None:
        result.save(out)
    return result
