"""The result of `calibration`: verdicts, curves and scores over many networks."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import pandas as pd

from cooploc.inference.options import Options
from cooploc.reports.output import Content, plain, versions
from cooploc.reports.results.report import Report
from cooploc.reports.results.validation import UNCONVERGED
from cooploc.reports.studies import verdicts
from cooploc.reports.studies.runner import FORMAT_VERSION, Study
from cooploc.reports.studies.user_methods import PRIOR
from cooploc.reports.studies.verdicts import with_interval
from cooploc.reports.text import MISSING, Block

# What is written as CSV: each file's name, and the table in it.
TABLES = {
    "scores.csv": "table",
    "node_scores.csv": "nodes",
    "coverage.csv": "coverage",
    "ranks.csv": "ranks",
    "error_split.csv": "split",
    "failures.csv": "failures",
}
FILES = (*TABLES, "summary.json", "report.html")


@dataclass(frozen=True, eq=False, repr=False)
class Calibration(Report):
    scenario: str
    methods: tuple[str, ...]  # as asked for
    reference: str
    runs: int
    seed: int
    options: Options
    study: Study
    caveats: tuple[str, ...]  # why even the true posterior may not look calibrated here
    notes: tuple[str, ...]

    @cached_property
    def nodes(self) -> pd.DataFrame:
        """A row for each method, network and node."""
        return self.study.table.sort_values("method", key=lambda names: names == PRIOR, kind="stable")

    @property
    def failures(self) -> pd.DataFrame:
        return self.study.failures

    @cached_property
    def table(self) -> pd.DataFrame:
        """A row for each method that finished a run, with `_low` and `_high` ends of 95% intervals."""
        table = verdicts.method_table(self.nodes)
        return table.assign(failed=self.runs - table["networks"])

    @cached_property
    def coverage(self) -> pd.DataFrame:
        return verdicts.coverage_table(self.nodes)

    @cached_property
    def ranks(self) -> pd.DataFrame:
        return verdicts.rank_table(self.nodes)

    @cached_property
    def split(self) -> pd.DataFrame:
        return verdicts.split_table(self.nodes)

    @property
    def verdicts(self) -> dict[str, str]:
        return dict(zip(self.table["method"], self.table["verdict"], strict=True))

    @property
    def warnings(self) -> tuple[str, ...]:
        unconverged = (
            f"{row.method} did not converge on {row.unconverged} of {row.networks} networks"
            + f"; scores against it are marked {UNCONVERGED}" * (row.method == self.reference)
            for row in self.table.itertuples()
            if row.unconverged
        )
        collapsed = (
            f"{row.method} had collapsed or too few particles on {row.collapsed} of {row.networks} networks"
            for row in self.table.itertuples()
            if row.collapsed
        )
        caveats, judged = self.caveats, self.verdicts.get(self.reference)
        if not caveats and judged in (verdicts.OVERCONFIDENT, verdicts.UNDERCONFIDENT, verdicts.BIASED):
            caveats = (
                f"the reference itself is {judged}: either {self.scenario} is not drawn from its own "
                "declared model, or the reference is wrong; compare each method with the reference's row",
            )
        return (*caveats, *self.study.warnings, *unconverged, *collapsed)

    def _marked(self, cells: list[str]) -> list[str]:
        mark = UNCONVERGED * bool(self.table["unconverged_references"].any())
        return [cell + mark * (cell != MISSING) for cell in cells]

    def readable(self) -> dict[str, pd.DataFrame]:
        """The tables for people, by title."""
        table = self.table
        truth = {
            "method": table["method"],
            "verdict": table["verdict"],
            "90% coverage": with_interval(table, "coverage"),
            "log score": with_interval(table, "log_score"),
            "RMSE m": with_interval(table, "rmse"),
        }
        if table["failed"].any():
            truth["failed"] = table["failed"]
        reference = {
            "method": table["method"],
            "draws": table["draws"].round().astype(int),
            "KL": self._marked(with_interval(table, "kl", ".3f")),
            "noise floor": self._marked([f"{value:.3f}" for value in table["noise_floor"]]),
            "spread": self._marked(with_interval(table, "spread")),
            "seconds": table["seconds"],
        }
        shown = {"Against the truth": truth, f"Against the reference, {self.reference}": reference}
        if len(self.split):
            parts = ("total", "loops", "dropped_edges", "particles")
            shown["KL above the noise floor, by cause"] = {"method": self.split["method"]} | {
                part.replace("_", " "): self._marked(with_interval(self.split, part, ".3f")) for part in parts
            }
        return {title: pd.DataFrame(columns) for title, columns in shown.items()}

    def shown(self) -> list[Block]:
        study = self.study
        title = (
            f"{self.scenario}: {self.runs} networks, {study.total} runs ({study.reused} resumed, "
            f"{len(study.failures)} failed). Brackets are 95% intervals."
        )
        tables = (block for name, table in self.readable().items() for block in (f"\n{name}", table))
        return [title, *self.notes, *tables]

    def files(self) -> dict[str, Content]:
        return {name: getattr(self, attribute) for name, attribute in TABLES.items()}

    @property
    def summary(self) -> dict[str, Any]:
        """The content of summary.json."""
        content = {
            "format_version": FORMAT_VERSION,
            **{name: getattr(self, name) for name in ("scenario", "reference", "runs", "seed", "verdicts")},
            "options": self.options.given(),
            "versions": versions(),
            "scores": self.table,
            "error_split": self.split,
            "failures": self.failures,
            "reused_runs": self.study.reused,
            "warnings": self.warnings,
            "notes": self.notes,
        }
        return plain(content)
