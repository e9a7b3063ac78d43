"""What `reproduce` returns and writes."""

from dataclasses import dataclass
from functools import cached_property
from importlib.metadata import version
from typing import Any

import pandas as pd

from cooploc.reports.output import StrPath, output_folder, write_csv, write_json
from cooploc.reports.papers.claims import RULE, SCOPE, Finding, judge
from cooploc.reports.papers.experiment import Experiment
from cooploc.reports.papers.results import Results
from cooploc.reports.studies.intervals import Interval
from cooploc.reports.studies.runner import FORMAT_VERSION, Study

FILES = ("claims.csv", "claims.md", "measurements.csv", "failures.csv", "summary.json", "report.html")


@dataclass(frozen=True, eq=False)
class Outcome:
    """One experiment, carried out on `planned` networks."""

    paper: str
    experiment: Experiment
    planned: int
    study: Study

    @property
    def name(self) -> str:
        return f"{self.paper}-{self.experiment.name}"

    @cached_property
    def results(self) -> Results:
        table, failures = self.study.table, self.study.failures
        return Results(table[~table["network"].isin(failures["network"])] if len(failures) else table)

    @cached_property
    def findings(self) -> list[Finding]:
        claims, unavailable = self.experiment.claims, self.experiment.unavailable
        return [judge(claim, self.results, self.planned, unavailable) for claim in claims]

    @property
    def size(self) -> str:
        """How many networks stand behind the results, beside the paper's number if that is larger."""
        count, published = self.results.networks, self.experiment.networks.paper or 0
        return f"{count} {self.experiment.unit}" + f" (paper: {published})" * (count < published)

    @property
    def warnings(self) -> list[str]:
        lines = [*self.study.warnings, self.experiment.unavailable]
        if lost := self.planned - self.results.networks:
            lines.append(f"{lost} of {self.planned} {self.experiment.unit} are left out whole, to keep pairs")
        return [f"{self.name}: {line}" for line in lines if line]


@dataclass(frozen=True, eq=False, repr=False)
class Reproduction:
    outcomes: tuple[Outcome, ...]
    seed: int

    @property
    def papers(self) -> list[str]:
        return list(dict.fromkeys(outcome.paper for outcome in self.outcomes))

    @property
    def tables(self) -> dict[str, pd.DataFrame]:
        """The rows of every finished run, by experiment."""
        return {outcome.name: outcome.study.table for outcome in self.outcomes if len(outcome.study.table)}

    @cached_property
    def claims(self) -> pd.DataFrame:
        """A row for each claim, with its verdict."""
        return pd.DataFrame(
            {
                "paper": outcome.paper,
                "experiment": outcome.experiment.name,
                "claim": finding.claim.text,
                "quantity": finding.claim.quantity,
                "claimed": str(finding.claim.claimed),
                "measured": finding.measured,
                "runs": outcome.size,
                "verdict": finding.verdict,
            }
            for outcome in self.outcomes
            for finding in outcome.findings
        )

    @cached_property
    def measurements(self) -> pd.DataFrame:
        """The numbers behind `claims`: a row for each claim and setting, with its 95% interval."""
        rows = [
            (outcome.paper, finding.claim.text, finding.claim.quantity, setting, *interval)
            for outcome in self.outcomes
            for finding in outcome.findings
            for setting, interval in finding.intervals.items()
        ]
        return pd.DataFrame(rows, columns=["paper", "claim", "quantity", "setting", *Interval._fields])

    @cached_property
    def failures(self) -> pd.DataFrame:
        rows = [
            (outcome.name, ", ".join(f"{key} {run[key]}" for key in run if key != "error"), run["error"])
            for outcome in self.outcomes
            for run in outcome.study.failures.to_dict("records")
        ]
        return pd.DataFrame(rows, columns=["experiment", "run", "error"])

    @property
    def counts(self) -> dict[str, int]:
        studies = [outcome.study for outcome in self.outcomes]
        return {
            "runs": sum(study.total for study in studies),
            "resumed": sum(study.reused for study in studies),
            "failed": len(self.failures),
        }

    @property
    def warnings(self) -> tuple[str, ...]:
        lines = [line for outcome in self.outcomes for line in outcome.warnings]
        if fewer := [
            f"{outcome.name} {outcome.planned} of {outcome.experiment.networks.paper}"
            for outcome in self.outcomes
            if 0 < outcome.planned < (outcome.experiment.networks.paper or 0)
        ]:
            lines.append(f"fewer runs than the paper ({', '.join(fewer)}); --runs N raises them")
        return tuple(lines)

    def readable(self, paper: str) -> pd.DataFrame:
        """One paper's claims, for people."""
        rows = self.claims[self.claims["paper"] == paper]
        shown = rows.assign(claimed=rows["quantity"] + ": " + rows["claimed"])
        return shown[["claim", "verdict", "claimed", "measured"]]

    def narrow(self, paper: str) -> pd.DataFrame:
        """The same for a terminal, with each measurement on a line below its claim."""
        lines = []
        for row in self.readable(paper).itertuples():
            lines += [(row.verdict, row.claim), ("", f"  {row.claimed}; measured {row.measured}")]
        return pd.DataFrame(lines, columns=["verdict", "claim and measurement"])

    def markdown(self) -> str:
        def line(cells: Any) -> str:
            return f"| {' | '.join(cells)} |"

        blocks = [RULE, SCOPE]
        for paper in self.papers:
            table = self.readable(paper)
            lines = [line(table.columns), "|---" * table.shape[1] + "|", *map(line, table.to_numpy())]
            sizes = (
                f"`{each.experiment.name}`: {each.size}." for each in self.outcomes if each.paper == paper
            )
            blocks += [f"### {paper}", " ".join(sizes), "\n".join(lines)]
        return "\n\n".join([*blocks, *(f"Note: {warning}." for warning in self.warnings)]) + "\n"

    def __repr__(self) -> str:
        return "\n".join([self.claims[["paper", "claim", "verdict"]].to_string(index=False), *self.warnings])

    @property
    def summary(self) -> dict[str, Any]:
        return {
            "format_version": FORMAT_VERSION,
            "seed": self.seed,
            "versions": {name: version(name) for name in ("cooploc", "numpy", "scipy", "numba")},
            **self.counts,
            "setups": {outcome.name: outcome.experiment.setup for outcome in self.outcomes},
            "claims": self.claims,
            "failures": self.failures,
            "warnings": self.warnings,
        }

    def save(self, out: StrPath) -> None:
        from cooploc.reports.pages.reproduce import write_reproduction_page

        whole = {"claims": self.claims, "measurements": self.measurements, "failures": self.failures}
        with output_folder(out) as folder:
            for name, table in (whole | self.tables).items():
                write_csv(table, folder / f"{name}.csv")
            (folder / "claims.md").write_text(self.markdown(), encoding="utf-8")
            write_json(self.summary, folder / "summary.json")
            write_reproduction_page(self, folder)
