"""`calibration`: over many simulated networks, do a method's credible regions mean what they say?"""

from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from cooploc.inference.methods import able_methods
from cooploc.inference.options import no_progress
from cooploc.inference.tracking.sampled import check_length
from cooploc.models.errors import InputError
from cooploc.reports.output import StrPath, check_output
from cooploc.reports.pages.calibration import calibration_page
from cooploc.reports.results.calibration import FILES, Calibration
from cooploc.reports.studies.references import LAST_TIME, checked_references
from cooploc.reports.studies.runner import every, run_study
from cooploc.reports.studies.trials import (
    LOOPS_ONLY,
    NETWORKS_PER_SEED,
    Scenario,
    Trial,
    draw_network,
    scenario_caveats,
)
from cooploc.reports.studies.user_methods import PRIOR, MethodSpecs, resolve_methods
from cooploc.workflows.options import checked_options

DEFAULT_METHODS = ("nbp", "pbp", "laplace")


def calibration(
    scenario: Scenario,
    methods: MethodSpecs = DEFAULT_METHODS,
    runs: int = 50,
    seed: int = 0,
    out: StrPath | None = None,
    reference: str = "auto",
    split: bool = True,
    workers: int | None = None,
    scheduler: str | None = None,
    **options: Any,
) -> Calibration:
    """Run methods, or your own functions, on `runs` networks of a scenario, and judge their error bars.

    A scenario is a name, or a function from a random generator to a `Site` with its truth. With `out`,
    each run is saved as it ends and the same call resumes. `split` adds the runs of grid-bp that divide a
    particle method's error by cause.
    """
    settings = checked_options(options, seed)
    checked_references(reference)
    if not 1 <= runs <= NETWORKS_PER_SEED:
        raise InputError(f"runs must be from 1 to {NETWORKS_PER_SEED:,}, not {runs}")
    specs = resolve_methods(methods)
    folder = None if out is None else check_output(out, FILES) / "runs"
    name = scenario if isinstance(scenario, str) else getattr(scenario, "__name__", "your scenario")
    if isinstance(scenario, Path) or (isinstance(scenario, str) and Path(scenario, "links.csv").exists()):
        raise InputError(
            f"{scenario} is one site, and calibration needs a scenario to draw many: use validate"
        )
    first = draw_network(scenario, seed, 0)
    if moving := first.model.motion is not None:
        check_length(first.network, first.model)
        # A filter also errs by what it carries between times, which the split knows nothing of.
        (reference,), split = checked_references(reference, moving), False
    if methods is DEFAULT_METHODS:
        specs = resolve_methods(["auto"] * moving + able_methods(first.network.readings, DEFAULT_METHODS))
    caveats = scenario_caveats(name, first, draw_network(scenario, seed, 1))
    trial = Trial(scenario, specs, reference, replace(settings, progress=no_progress), seed, split)
    start = partial(run_study, seed=seed, workers=workers, scheduler=scheduler, progress=settings.progress)
    # The references come first, so that the other runs find them in the cache.
    study = start(trial, every(method=dict.fromkeys([reference, *specs, PRIOR]), network=range(runs)), folder)
    if study.table.empty:
        raise InputError(f"every run failed: {study.failures['error'][0]}")
    if split and LOOPS_ONLY not in specs and study.table["passes_particles"].any():
        wanted = every(method=[LOOPS_ONLY], network=range(runs))
        study = study + start(trial.of_loops_only(), wanted, folder, label="runs for the split")
    facts = (name, tuple(specs), reference, runs, seed, settings, study, caveats, (LAST_TIME,) * moving)
    result = Calibration(*facts, draw=calibration_page)
    if out is not None:
        result.save(out)
    return result
