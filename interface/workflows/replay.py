"""`replay`: a real measurement campaign under its textbook model, and under a model that is learned."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from cooploc.datasets.campaigns.patwari import load_patwari
from cooploc.datasets.campaigns.selection import Anchors
from cooploc.datasets.campaigns.trento import load_trento
from cooploc.datasets.sites.model_file import describe_model
from cooploc.datasets.sites.site import Site
from cooploc.datasets.tables.text import quoted, suggestion
from cooploc.models.errors import InputError
from cooploc.models.posterior import Posterior
from cooploc.reports.output import (
    StrPath,
    check_output,
    plain,
    versions,
)
from cooploc.reports.pages.replay import replay_page
from cooploc.reports.results.replay import FILES, FORMAT_VERSION, Replay, scores_table
from cooploc.reports.studies.user_methods import MethodSpecs
from cooploc.workflows.options import checked_options
from cooploc.workflows.solve import solve
from cooploc.workflows.validate import validate

DATASETS, MODELS = ("patwari", "trento"), ("textbook", "learned")


def replay(
    dataset: str,
    data: str | Path | None = None,
    *,
    anchors: Anchors | None = None,
    radius: float | None = None,
    measurements: str | None = None,
    models: Sequence[str] = MODELS,
    methods: MethodSpecs = ("nbp",),
    reference: str = "mcmc",
    seed: int = 0,
    out: StrPath | None = None,
    **options: Any,
) -> Replay:
    """Solve "patwari" or "trento", from `data` or else from a download, and score against the survey.

    The textbook model is solved by `reference` and by `methods`. The learned model is solved by `auto`,
    from the anchors, the links and the area alone. `measurements` is Patwari's "rss", "toa" or "both".
    """
    settings = checked_options(options, seed)
    models = [models] if isinstance(models, str) else list(models)
    for name in models or [""]:
        if name not in MODELS:
            raise InputError(f"unknown model {quoted(name)}: {suggestion(name, MODELS)}")
    if out is not None:
        check_output(out, FILES, [] if data is None else [data])
    sites = {name: _load(dataset, data, anchors, radius, measurements, name == "learned") for name in models}
    site = sites[models[0]]
    posteriors, warnings, learned, scored = dict[str, Posterior](), [], None, None
    if "textbook" in sites:
        scored = validate(sites["textbook"], methods, seed=seed, references=[reference], **options)
        posteriors |= {
            f"textbook, {name}": scored.runs[name].posterior for name in (reference, *scored.methods)
        }
        warnings += [f"textbook model: {warning}" for warning in scored.warnings]
    if "learned" in sites:
        learned = solve(sites["learned"], seed=seed, **options)
        posteriors = {"learned, auto": learned.posterior} | posteriors
        warnings += [f"learned model: {warning}" for warning in learned.warnings]
    table = scores_table(learned, scored)
    summary = {
        "format_version": FORMAT_VERSION,
        "dataset": dataset,
        "anchors": [
            name for name, given in zip(site.network.names, site.network.is_anchor, strict=True) if given
        ],
        "radius": radius,
        "reference": reference if "textbook" in sites else None,
        "options": settings.given(),
        "seed": seed,
        "versions": versions(),
        "converged": all(posterior.converged for posterior in posteriors.values()),
        "scores": table,
        "textbook_model": describe_model(sites["textbook"].model) if "textbook" in sites else None,
        "learned_model": learned and {key: learned.summary[key] for key in ("model", "learned", "defaults")},
        "diagnostics": {name: posterior.diagnostics for name, posterior in posteriors.items()},
        "warnings": warnings,
        "notes": site.notes,
    }
    result = Replay(site, site.field(), table, plain(summary), posteriors, draw=replay_page)
    if out is not None:
        result.save(out)
    return result


def _load(
    dataset: str,
    data: str | Path | None,
    anchors: Anchors | None,
    radius: float | None,
    measurements: str | None,
    learned: bool,
) -> Site:
    if dataset not in DATASETS:
        raise InputError(f"unknown data set {quoted(dataset)}: {suggestion(dataset, DATASETS)}")
    if dataset == "patwari":
        return load_patwari(data, anchors, radius, learned, measurements or "rss")
    if measurements is not None:
        raise InputError("trento has only ranges, so there are no measurements to choose")
    return load_trento(data, anchors, radius, learned)
