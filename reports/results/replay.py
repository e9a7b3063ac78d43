"""The result of `replay`: a surveyed site's scores under each model and method."""

import math
from dataclasses import dataclass
from typing import Any

import pandas as pd

from cooploc.datasets.sites.site import Site
from cooploc.models.field import Field
from cooploc.models.posterior import Posterior
from cooploc.reports.output import Content
from cooploc.reports.results.accuracy import coverage_interval
from cooploc.reports.results.readable import coverage_text
from cooploc.reports.results.report import Report
from cooploc.reports.results.result import Result
from cooploc.reports.results.validation import Validation
from cooploc.reports.text import MISSING, Block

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
    field: Field
    table: pd.DataFrame
    summary: dict[str, Any]
    posteriors: dict[str, Posterior]  # by "model, method"

    @property
    def warnings(self) -> list[str]:
        return self.summary["warnings"]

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

    def shown(self) -> list[Block]:
        title = f"{self.summary['dataset']}, with anchors {', '.join(self.summary['anchors'])}\n"
        return [title, self.readable(), "", *self.legend(), "", *self.summary["notes"]]

    def files(self) -> dict[str, Content]:
        return {"scores.csv": self.table}


def scores_table(learned: Result | None, textbook: Validation | None) -> pd.DataFrame:
    rows = []
    if learned is not None:
        run = {key: learned.summary[key] for key in ("method", "seconds", "converged")}
        draws = len(learned.posterior.samples)
        rows.append({"model": "learned", "draws": draws, **run, **learned.summary["scores"]})
    if textbook is not None:
        nodes = len(textbook.field.unknowns)
        for row in textbook.table.rename(columns={f"kl_{textbook.references[0]}": "kl"}).to_dict("records"):
            if not math.isnan(row["coverage"]):
                row["coverage_low"], row["coverage_high"] = coverage_interval(row["coverage"], nodes)
            rows.append(row | {"model": "textbook"})
    return pd.DataFrame(rows).reindex(columns=_COLUMNS)
