"""`replay`: a real measurement campaign under its textbook model, and under a model that is learned."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd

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
    output_folder,
    plain,
    versions,
    write_csv,
    write_json,
)
from cooploc.reports.results.accuracy import coverage_interval
from cooploc.reports.results.readable import coverage_text
from cooploc.reports.results.result import Result
from cooploc.reports.results.validation import Validation
from cooploc.reports.studies.entrants import Entrants
from cooploc.reports.text import MISSING, format_value
from cooploc.workflows.solve import solve
from cooploc.workflows.validate import checked_options, validate

FORMAT_VERSION = 1
FILES = ("scores.csv", "summary.json", "report.html")
DATASETS, MODELS = ("patwari", "trento"), ("textbook", "learned")
_COLUMNS = [
    *("model", "method", "draws", "rmse", "coverage", "coverage_low", "coverage_high", "region_size"),
    *("log_score", "kl", "seconds", "converged"),
]


@dataclass(frozen=True, eq=False, repr=False)
class Replay:
    """`table` has a row for each run, and for the prior and the noise floor of the textbook model."""

    site: Site
    table: pd.DataFrame
    summary: dict[str, Any]
    posteriors: dict[str, Posterior]  # by "model, method"

    def readable(self) -> pd.DataFrame:
        """`table` with headings, for people."""
        table, reference = self.table, self.summary["reference"]
        shown = table[["model", "method", "draws"]].assign(**{"RMSE, m": table["rmse"]})
        rows = table.to_dict("records")
        shown["coverage"] = [MISSING if math.isnan(row["coverage"]) else coverage_text(row) for row in rows]
        shown["median region, m²"] = table["region_size"]
        if reference is not None:
            trusted = self.posteriors[f"textbook, {reference}"].converged
            shown[f"KL from {reference}" + " (not converged)" * (not trusted)] = table["kl"]
        return shown.assign(seconds=table["seconds"], converged=table["converged"])

    def legend(self) -> list[str]:
        """How to read `readable`."""
        lines = [
            "coverage: the share of true positions inside their 90% region, with a 95% interval for "
            "independent nodes. The nodes share errors, so the interval is on the narrow side."
        ]
        if self.summary["reference"] is not None:
            lines.append(
                "KL: the mean over nodes of KL(reference ‖ method) under the textbook model, in nats. The "
                "noise floor is what as many of the reference's own draws score."
            )
        return lines

    def save(self, out: StrPath) -> None:
        from cooploc.reports.pages.replay import replay_page

        with output_folder(out) as folder:
            write_csv(self.table, folder / "scores.csv")
            write_json(self.summary, folder / "summary.json")
            replay_page(self).write(folder / "report.html")

    def __repr__(self) -> str:
        table = self.readable().map(format_value).to_string(index=False)
        return "\n".join([table, *self.summary["warnings"], *self.summary["notes"]])


def replay(
    dataset: str,
    data: str | Path | None = None,
    *,
    anchors: Anchors | None = None,
    radius: float | None = None,
    measurements: str | None = None,
    models: Sequence[str] = MODELS,
    methods: Entrants = ("nbp",),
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
    rows, posteriors, warnings, learned = [], dict[str, Posterior](), [], None
    if "textbook" in sites:
        scored = validate(sites["textbook"], methods, seed=seed, references=[reference], **options)
        rows += _textbook_rows(scored, reference)
        posteriors |= {
            f"textbook, {name}": scored.runs[name].posterior for name in (reference, *scored.methods)
        }
        warnings += [f"textbook model: {warning}" for warning in scored.warnings]
    if "learned" in sites:
        learned = solve(sites["learned"], seed=seed, **options)
        rows.insert(0, _learned_row(learned))
        posteriors = {"learned, auto": learned.posterior} | posteriors
        warnings += [f"learned model: {warning}" for warning in learned.warnings]
    table = pd.DataFrame(rows).reindex(columns=_COLUMNS)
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
    result = Replay(site, table, plain(summary), posteriors)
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


def _textbook_rows(scored: Validation, reference: str) -> list[dict[str, Any]]:
    rows = scored.table.rename(columns={f"kl_{reference}": "kl"}).assign(model="textbook").to_dict("records")
    for row in (row for row in rows if not math.isnan(row["coverage"])):
        row["coverage_low"], row["coverage_high"] = coverage_interval(
            row["coverage"], len(scored.field.unknowns)
        )
    return rows


def _learned_row(result: Result) -> dict[str, Any]:
    run = {key: result.summary[key] for key in ("method", "seconds", "converged")}
    return {"model": "learned", "draws": len(result.posterior.samples), **run, **result.summary["scores"]}
