"""`validate`: how far each method's beliefs are from the true posterior of one site."""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from cooploc.datasets.load import load_site
from cooploc.datasets.samples.files import read_samples
from cooploc.datasets.samples.particles import as_posterior
from cooploc.datasets.sites.site import Site
from cooploc.inference.methods import METHODS, Run, able_methods
from cooploc.inference.tracking.sampled import check_length
from cooploc.models.interrupts import interruptible
from cooploc.reports.output import StrPath, check_output
from cooploc.reports.pages.validation import validation_page
from cooploc.reports.results.validation import FILES, Validation
from cooploc.reports.scores.divergence import prior_posterior
from cooploc.reports.studies.comparison import run_methods, score_runs
from cooploc.reports.studies.identity import seeded
from cooploc.reports.studies.references import (
    as_scored,
    checked_references,
    fit_noise,
    reference_options,
    solve_references,
)
from cooploc.reports.studies.user_methods import NOISE_FLOOR, PRIOR, MethodSpecs, resolve_methods, unused_name
from cooploc.workflows.floor_plan import Extent, with_floor_plan
from cooploc.workflows.options import checked_options

DEFAULT_METHODS = ("nbp", "nbp-st", "pbp", "grid-bp", "laplace")
DEFAULT_REFERENCES = ("exact", "mcmc")


def validate(
    site: str | Path | Site,
    methods: MethodSpecs | None = None,
    samples: Any = None,
    seed: int = 0,
    out: StrPath | None = None,
    references: Sequence[str] = DEFAULT_REFERENCES,
    reference_grid: int | None = None,
    floor_plan: StrPath | None = None,
    extent: Extent | None = None,
    **options: Any,
) -> Validation:
    """Score methods, your own functions or your own `samples` against reference posteriors.

    `samples` is a file, or particles as a function would return them. `options` are the methods'; only
    `budget`, `engine` and `memory_gb` also reach the references.
    """
    settings, references = checked_options(options, seed), checked_references(references)
    resources = reference_options(settings, reference_grid)
    specs = resolve_methods(methods if methods is not None else DEFAULT_METHODS if samples is None else ())
    inputs = [samples] if isinstance(samples, str | Path) else []
    if out is not None:
        check_output(out, FILES, inputs)
    site = with_floor_plan(load_site(site), floor_plan, extent)
    if moving := site.model.motion is not None:
        check_length(site.network, site.model)
        references = checked_references(references, moving)
    declared, given = site.field(), {}
    if methods is None and samples is None and (moving or declared.radial_channels != declared.channels):
        specs = resolve_methods(["auto", *able_methods(site.network.readings, DEFAULT_METHODS)])
    if samples is not None:
        label, read = (Path(samples).name, read_samples) if inputs else ("samples", as_posterior)
        label = unused_name(label, {*specs, *METHODS, PRIOR, NOISE_FLOOR})
        given[label] = read(samples, declared, seeded(seed, "samples"))

    with interruptible():
        fit = fit_noise(site, resources, seed)
        solved, absent = solve_references(references, fit, resources, seed)
        finished, failures = run_methods(specs, list(solved), fit, settings, seed)
    given[PRIOR] = prior_posterior(fit.field, seeded(seed, PRIOR))
    runs = solved | finished | {name: Run(each, fit.field, math.nan) for name, each in given.items()}
    site = as_scored(site, fit)
    truth = site.true_positions(given[PRIOR].nodes)
    table, nodes = score_runs(runs, list(solved), fit.field, truth, settings.progress)

    facts = (site, fit.field, runs, tuple(solved), table, nodes, settings, seed, failures, absent)
    result = Validation(*facts, draw=validation_page, inputs=inputs)
    if out is not None:
        result.save(out)
    return result
