"""`validate`: how far each method's beliefs are from the true posterior of one site."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from cooploc.datasets.load import load_site
from cooploc.datasets.samples.files import read_samples
from cooploc.datasets.samples.particles import as_posterior
from cooploc.datasets.sites.site import Site
from cooploc.inference.methods import METHODS, Run
from cooploc.inference.options import Options
from cooploc.models.errors import InputError, TooLargeError
from cooploc.models.field import Field
from cooploc.models.interrupts import interruptible
from cooploc.reports.output import StrPath, check_output
from cooploc.reports.results.validation import FILES, Validation, score_runs
from cooploc.reports.scores.divergence import prior_posterior
from cooploc.reports.studies.identity import seeded
from cooploc.reports.studies.references import (
    check_reference,
    fixed_field,
    reference_options,
    solve_reference,
)
from cooploc.reports.studies.user_methods import (
    NOISE_FLOOR,
    PRIOR,
    MethodSpecs,
    explain,
    resolve_methods,
    run_spec,
    unused_name,
)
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
    **options: Any,
) -> Validation:
    """Score methods, your own functions or your own `samples` against reference posteriors.

    `samples` is a file, or particles as a function would return them. `options` are the methods'; only
    `budget`, `engine` and `memory_gb` also reach the references.
    """
    settings = checked_options(options, seed)
    resources = reference_options(settings, reference_grid)
    references = list(dict.fromkeys([references] if isinstance(references, str) else references))
    for name in references or ["nothing"]:
        check_reference(name)
    specs = resolve_methods(methods if methods is not None else DEFAULT_METHODS if samples is None else ())
    is_file = isinstance(samples, str | Path)
    if out is not None:
        check_output(out, FILES, [samples] * is_file)
    site = load_site(site)
    if site.model.motion is not None:
        raise InputError(
            f"the nodes of {site.name} move, and the references solve only a static network: use solve, "
            "or validate the readings of one time step without [motion]"
        )
    declared = site.field()
    own = {}
    if samples is not None:
        rng = seeded(seed, "samples")
        label = Path(samples).name if is_file else "samples"
        posterior = read_samples(samples, declared, rng) if is_file else as_posterior(samples, declared, rng)
        own[unused_name(label, {*specs, *METHODS, PRIOR, NOISE_FLOOR})] = posterior
    field = fixed_field(declared, resources, seed)
    warnings, notes = [*site.warnings, *field.warnings], list[str]()
    runs = _solve_references(references, field, resources, seed, notes, warnings)
    solved, failures = tuple(runs), dict[str, str]()
    for done, (name, spec) in enumerate(specs.items()):
        settings.progress("methods", done, len(specs))
        if name in solved and spec == name and not {"grid", "draws"} & settings.given().keys():
            continue  # it has its row already
        name = unused_name(name, {*runs, *failures})
        try:
            with interruptible():
                runs[name] = run_spec(spec, field, settings, seeded(seed, name))
        except (Exception, SystemExit) as error:
            failures[name] = explain(error)
    settings.progress("methods", len(specs), len(specs))
    own[PRIOR] = prior_posterior(field, seeded(seed, PRIOR))
    runs |= {name: Run(posterior, field, float("nan")) for name, posterior in own.items()}
    scored = score_runs(site, field, runs, solved, settings, seed)
    warnings += [f"{name} failed: {reason}" for name, reason in failures.items()]
    result = replace(
        scored, failures=failures, warnings=(*warnings, *scored.warnings), notes=(*notes, *scored.notes)
    )
    if out is not None:
        result.save(out)
    return result


def _solve_references(
    names: list[str], field: Field, options: Options, seed: int, notes: list[str], warnings: list[str]
) -> dict[str, Run]:
    runs, reasons = {}, []
    for done, name in enumerate(names):
        options.progress("references", done, len(names))
        try:
            with interruptible():
                runs[name] = solve_reference(name, field, options, seed)
        except Exception as error:
            reasons.append(f"There is no {name} reference: {explain(error)}")
            (notes if isinstance(error, TooLargeError) else warnings).append(reasons[-1])
    options.progress("references", len(names), len(names))
    if not runs:
        raise InputError("; ".join(reasons))
    return runs
