"""`solve`: from a site to its estimates, their diagnosis and the report."""

from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from cooploc.datasets.load import load_site
from cooploc.datasets.sites.site import Site
from cooploc.inference.methods import Method, Run
from cooploc.inference.options import Options
from cooploc.inference.tracking.steps import solve_network
from cooploc.models.errors import InputError
from cooploc.reports.diagnosis.diagnose import diagnose
from cooploc.reports.output import StrPath, check_output, plain, versions
from cooploc.reports.results.accuracy import measure, score_summary, truth_of
from cooploc.reports.results.estimates import estimates_table, size_unit
from cooploc.reports.results.posterior_file import FORMAT_VERSION
from cooploc.reports.results.result import FILES, Result, checksum
from cooploc.reports.results.summary import counts_summary, diagnosis_summary, model_summary
from cooploc.reports.studies.user_methods import MethodSpec, resolve_methods, run_spec
from cooploc.workflows.options import checked_options


def solve(
    site: str | Path | Site,
    method: MethodSpec = "auto",
    *,
    seed: int = 0,
    out: StrPath | None = None,
    **options: Any,
) -> Result:
    """Locate the unknown nodes of a site: a folder, the name of a scenario, or a `Site`.

    `method` is a built-in name or your own function, and `options` are the fields of `Options`.
    With `out`, the four result files are written to that folder.
    """
    settings = checked_options(options, seed)
    name, function = _one_method(method)
    if out is not None:
        check_output(out, FILES)
    site = load_site(site)
    run = solve_network(function, site.network, site.model, settings, np.random.default_rng(seed))
    settings.progress("diagnosing", 0, 1)
    result = result_of(site, run, name, settings, seed)
    if out is not None:
        result.save(out)
    settings.progress("diagnosing", 1, 1)
    return result


def _one_method(method: MethodSpec) -> tuple[str, str | Method]:
    ((name, spec),) = resolve_methods([method]).items()
    if isinstance(spec, str):
        return name, spec
    return name, lambda field, options, rng: run_spec(spec, field, options, rng).posterior


def result_of(site: Site, run: Run, method: str, options: Options, seed: int) -> Result:
    """Diagnose and score a finished run."""
    posterior = run.posterior
    if not np.isfinite(posterior.draws).all():
        raise InputError(
            f"{method} gave positions that are not finite; check the model, or use another method"
        )
    diagnosis, truth = diagnose(site, run), truth_of(site, posterior)
    scores = measure(posterior, diagnosis.shapes, truth, run.field)
    estimates = estimates_table(site, posterior, diagnosis, scores.sizes)
    warnings = [*site.warnings, *posterior.warnings, *diagnosis.warnings]
    if not posterior.converged and not any("converge" in warning for warning in posterior.warnings):
        warnings.insert(0, f"{method} did not converge")
    diagnostics = plain(posterior.diagnostics)
    posterior = replace(posterior, warnings=tuple(dict.fromkeys(warnings)), diagnostics=diagnostics)
    summary = {
        "format_version": FORMAT_VERSION,
        "site": site.name,
        "method": method,
        "options": options.given(),
        "seed": seed,
        "versions": versions(),
        "seconds": run.seconds,
        "converged": bool(posterior.converged),
        "warnings": posterior.warnings,
        **model_summary(site, run),
        "counts": counts_summary(site, run, diagnosis),
        "region_unit": size_unit(np.isnan(site.network.known[run.field.unknowns]).sum(axis=1)),
        "scores": score_summary(run.field, scores, truth, posterior.mean),
        **diagnosis_summary(site, run, diagnosis, estimates),
        "diagnostics": diagnostics,
        "origin": None if site.frame is None else site.frame.to_degrees(np.zeros((1, site.network.dim)))[0],
        "notes": site.notes,
        "draws": "joint" if posterior.joint else "marginal",
        "dated": site.dated,
        "draws_checksum": checksum(posterior),
    }

    @cache
    def html() -> str:
        from cooploc.reports.pages.solve import solve_page

        return solve_page(result, run.field, diagnosis, truth).html()

    result = Result(estimates, posterior, plain(summary), html)
    return result
