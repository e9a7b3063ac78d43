"""The result of `replay`: a surveyed site's scores under each model and method."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from cooploc.datasets.sites.model_file import describe_model
from cooploc.datasets.sites.site import Site
from cooploc.inference.options import Options
from cooploc.models.posterior import Posterior
from cooploc.reports.output import Content, plain, versions
from cooploc.reports.results.accuracy import coverage_interval
from cooploc.reports.results.estimates import region_unit
from cooploc.reports.results.readable import coverage_text
from cooploc.reports.results.report import Report
from cooploc.reports.results.result import Result
from cooploc.reports.results.validation import Validation
from cooploc.reports.text import MISSING, Block, listing

# One model's answer: by several methods and a reference, or by auto alone.
Solved = Validation | Result

FORMAT_VERSION = 1
FILES = ("scores.csv", "summary.json", "report.html")
_COLUMNS = [
    *("model", "method", "draws", "rmse", "coverage", "coverage_low", "coverage_high", "region_size"),
    *("log_score", "kl", "seconds", "converged"),
]


@dataclass(frozen=True, eq=False, repr=False)
class Replay(Report):
    """`table` has a row for each run, and for the prior and the noise floor of the textbook model."""

    site: Site
    table: pd.DataFrame
    summary: dict[str, Any]
    posteriors: dict[str, Posterior]  # by "model, method"
    estimates: dict[str, pd.DataFrame]  # the same, for those that `solve` gave

    @property
    def warnings(self) -> list[str]:
        return self.summary["warnings"]

    def readable(self) -> pd.DataFrame:
        """`table` with headings, for people."""
        table, reference = self.table, self.summary["reference"]
        shown = table[["model", "method", "draws"]].assign(**{"RMSE, m": table["rmse"]})
        rows = table.to_dict("records")
        shown["coverage"] = [MISSING if math.isnan(row["coverage"]) else coverage_text(row) for row in rows]
        shown[f"median region, {region_unit(self.site.network)}"] = table["region_size"]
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

    def shown(self) -> list[Block]:
        title = f"{self.summary['dataset']}, with anchors {listing(self.summary['anchors'], 20)}\n"
        return [title, self.readable(), "", *self.legend(), "", *self.summary["notes"]]

    def files(self) -> dict[str, Content]:
        return {"scores.csv": self.table}


def replay_summary(
    site: Site, solved: dict[str, Solved], radius: float | None, options: Options, seed: int
) -> tuple[pd.DataFrame, dict[str, Posterior], dict[str, Any]]:
    """The table, the posteriors and the summary of a replay, from the answer under each model."""
    rows, posteriors, reference = [], {}, None
    for model, answer in solved.items():
        if isinstance(answer, Result):
            run = {key: answer.summary[key] for key in ("method", "seconds", "converged")}
            draws = len(answer.posterior.samples)
            rows.append({"model": model, "draws": draws, **run, **(answer.summary["scores"] or {})})
            posteriors[f"{model}, auto"] = answer.posterior
            continue
        reference, shown = answer.references[0], (*answer.references, *answer.methods)
        posteriors |= {f"{model}, {name}": answer.runs[name].posterior for name in shown}
        nodes = np.isfinite(site.true_positions(answer.runs[reference].posterior.nodes)[:, 0]).sum()
        for row in answer.table.rename(columns={f"kl_{reference}": "kl"}).to_dict("records"):
            if not math.isnan(row["coverage"]):
                row["coverage_low"], row["coverage_high"] = coverage_interval(row["coverage"], nodes)
            rows.append(row | {"model": model})
    table, learned = pd.DataFrame(rows).reindex(columns=_COLUMNS), solved.get("learned")
    summary = {
        "format_version": FORMAT_VERSION,
        "dataset": site.name,
        "anchors": [site.network.names[node] for node in np.flatnonzero(site.network.is_anchor)],
        "radius": radius,
        "reference": reference,
        "options": options.given(),
        "seed": seed,
        "versions": versions(),
        "converged": all(posterior.converged for posterior in posteriors.values()),
        "scores": table,
        "textbook_model": describe_model(site.model) if "textbook" in solved else None,
        "learned_model": learned and {key: learned.summary[key] for key in ("model", "learned", "defaults")},
        "diagnostics": {name: posterior.diagnostics for name, posterior in posteriors.items()},
        "warnings": [
            f"{model} model: {line}" for model, answer in solved.items() for line in answer.warnings
        ],
        "notes": site.notes,
    }
    return table, posteriors, plain(summary)
