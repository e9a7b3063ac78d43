"""`replay`: a surveyed site under its textbook model, and under a model that is learned."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from cooploc.datasets.campaigns.load import load_surveyed
from cooploc.datasets.campaigns.selection import Anchors, declares_noise, without_noise
from cooploc.datasets.sites.site import Site
from cooploc.datasets.tables.text import quoted, suggestion
from cooploc.models.errors import InputError
from cooploc.reports.output import StrPath, check_output
from cooploc.reports.pages.replay import replay_page
from cooploc.reports.results.replay import FILES, Replay, Solved, replay_summary
from cooploc.reports.results.result import Result
from cooploc.reports.studies.user_methods import MethodSpecs
from cooploc.workflows.floor_plan import Extent, with_floor_plan
from cooploc.workflows.options import checked_options
from cooploc.workflows.solve import solve
from cooploc.workflows.validate import validate

MODELS = ("textbook", "learned")


def replay(
    dataset: str | Path | Site,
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
    floor_plan: StrPath | None = None,
    extent: Extent | None = None,
    **options: Any,
) -> Replay:
    """Solve "patwari", "trento" or any site that has a truth, and score against the survey.

    The two campaigns come from `data`, or else from a download; `measurements` is Patwari's "rss", "toa"
    or "both". A textbook model, where there is one, is solved by `reference` and by `methods`. The learned
    model is solved by `auto`, told nothing of the noise.
    """
    settings = checked_options(options, seed)
    models = [models] if isinstance(models, str) else list(models)
    for name in models or [""]:
        if name not in MODELS:
            raise InputError(f"unknown model {quoted(name)}: {suggestion(name, MODELS)}")
    inputs = [] if data is None else [data]
    if out is not None:
        check_output(out, FILES, inputs)
    site = with_floor_plan(load_surveyed(dataset, data, anchors, radius, measurements), floor_plan, extent)
    solved: dict[str, Solved] = {}
    if "textbook" in models and declares_noise(site):
        if site.model.motion is None:
            solved["textbook"] = validate(site, methods, seed=seed, references=[reference], **options)
        else:  # the references solve only static networks
            solved["textbook"] = solve(site, seed=seed, **options)
    if "learned" in models:
        solved = {"learned": solve(without_noise(site), seed=seed, **options), **solved}
    if not solved:
        raise InputError(f"{site.name} declares no textbook model; fit-channel can write one")
    table, posteriors, summary = replay_summary(site, solved, radius, settings, seed)
    estimates = {
        f"{model}, auto": each.estimates for model, each in solved.items() if isinstance(each, Result)
    }
    result = Replay(site, table, summary, posteriors, estimates, draw=replay_page, inputs=inputs)
    if out is not None:
        result.save(out)
    return result
