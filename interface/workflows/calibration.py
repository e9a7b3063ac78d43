"""`calibration`: over many simulated networks, do a method's credible regions mean what they say?"""

from dataclasses import dataclass, replace
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from cooploc.datasets.sites.site import Site
from cooploc.inference.options import Options, no_progress
from cooploc.models.errors import InputError
from cooploc.reports.output import (
    StrPath,
    check_output,
    output_folder,
    plain,
    versions,
    write_csv,
    write_json,
)
from cooploc.reports.results.validation import UNCONVERGED
from cooploc.reports.studies import verdicts
from cooploc.reports.studies.references import check_reference
from cooploc.reports.studies.runner import FORMAT_VERSION, Study, every, run_study
from cooploc.reports.studies.trials import LOOPS_ONLY, NETWORKS_PER_SEED, Scenario, Trial, draw_network
from cooploc.reports.studies.user_methods import PRIOR, MethodSpecs, resolve_methods
from cooploc.reports.studies.verdicts import with_interval
from cooploc.reports.text import format_value
from cooploc.workflows.options import checked_options

DEFAULT_METHODS = ("nbp", "pbp", "laplace")
# What is written as CSV: each file's name, and the table in it.
TABLES = {
    "scores.csv": "table",
    "node_scores.csv": "nodes",
    "coverage.csv": "coverage",
    "ranks.csv": "ranks",
    "error_split.csv": "split",
    "failures.csv": "failures",
}


@dataclass(frozen=True, eq=False)
class Calibration:
    scenario: str
    methods: tuple[str, ...]  # as asked for
    reference: str
    runs: int
    seed: int
    options: Options
    study: Study
    caveats: tuple[str, ...]  # why even the true posterior may not look calibrated here

    @property
    def nodes(self) -> pd.DataFrame:
        """A row for each method, network and node."""
        return self.study.table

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
        caveats, judged = self.caveats, self.verdicts.get(self.reference)
        if not caveats and judged in (verdicts.OVERCONFIDENT, verdicts.UNDERCONFIDENT, verdicts.BIASED):
            caveats = (
                f"the reference itself is {judged}: either {self.scenario} is not drawn from its own "
                "declared model, or the reference is wrong; compare each method with the reference's row",
            )
        return (*caveats, *self.study.warnings, *unconverged)

    def _marked(self, cells: list[str]) -> list[str]:
        mark = UNCONVERGED * bool(self.table["unconverged_references"].any())
        return [cell + mark * (cell != "–") for cell in cells]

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

    def __repr__(self) -> str:
        tables = (
            f"{title}\n{x.map(format_value).to_string(index=False)}" for title, x in self.readable().items()
        )
        return "\n\n".join([*tables, *self.warnings])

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
        }
        return plain(content)

    def save(self, out: StrPath) -> None:
        from cooploc.reports.pages.calibration import write_calibration_page

        with output_folder(out) as folder:
            for name, attribute in TABLES.items():
                write_csv(getattr(self, attribute), folder / name)
            write_json(self.summary, folder / "summary.json")
            write_calibration_page(self, folder)


def calibration(
    scenario: Scenario,
    methods: MethodSpecs = DEFAULT_METHODS,
    runs: int = 50,
    seed: int = 0,
    out: StrPath | None = None,
    reference: str = "auto",
    split: bool = True,
    workers: int | None = None,
    scheduler: str | None = None,
    **options: Any,
) -> Calibration:
    """Run methods, or your own functions, on `runs` networks of a scenario, and judge their error bars.

    A scenario is a name, or a function from a random generator to a `Site` with its truth. With `out`,
    each run is saved as it ends and the same call resumes. `split` adds the runs of grid-bp that divide a
    particle method's error by cause.
    """
    settings = checked_options(options, seed)
    check_reference(reference)
    if not 1 <= runs <= NETWORKS_PER_SEED:
        raise InputError(f"runs must be from 1 to {NETWORKS_PER_SEED:,}, not {runs}")
    specs = resolve_methods(methods)
    folder = None if out is None else check_output(out, [*TABLES, "summary.json", "report.html"]) / "runs"
    name = scenario if isinstance(scenario, str) else getattr(scenario, "__name__", "your scenario")
    if isinstance(scenario, Path) or (isinstance(scenario, str) and Path(scenario, "links.csv").exists()):
        raise InputError(
            f"{scenario} is one site, and calibration needs a scenario to draw many: use validate"
        )
    caveats = _caveats(name, draw_network(scenario, seed, 0), draw_network(scenario, seed, 1))
    trial = Trial(scenario, specs, reference, replace(settings, progress=no_progress), seed, split)
    start = partial(run_study, seed=seed, workers=workers, scheduler=scheduler, progress=settings.progress)
    # The references come first, so that the other runs find them in the cache.
    study = start(trial, every(method=dict.fromkeys([reference, *specs, PRIOR]), network=range(runs)), folder)
    if study.table.empty:
        raise InputError(f"every run failed: {study.failures['error'][0]}")
    if split and LOOPS_ONLY not in specs and study.table["passes_particles"].any():
        wanted = every(method=[LOOPS_ONLY], network=range(runs))
        study = _joined(study, start(trial.of_loops_only(), wanted, folder, label="runs for the split"))
    result = Calibration(name, tuple(specs), reference, runs, seed, settings, study, caveats)
    if out is not None:
        result.save(out)
    return result


def _joined(first: Study, second: Study) -> Study:
    def both(*tables: pd.DataFrame) -> pd.DataFrame:
        return pd.concat([table for table in tables if len(table)] or tables[:1], ignore_index=True)

    table = both(first.table, second.table).sort_values("method", key=lambda x: x == PRIOR, kind="stable")
    failures = both(first.failures, second.failures)
    return Study(table, failures, first.total + second.total, first.reused + second.reused)


def _caveats(name: str, first: Site, second: Site) -> tuple[str, ...]:
    """Coverage is nominal only where the declared model generated the data. Two draws show most breaches."""
    if first.model.motion is not None:
        raise InputError(f"the nodes of {name} move, and calibration needs a static scenario")
    field, reasons = first.field(), []
    if first.truth is None or second.truth is None:
        return (
            f"{name} is not drawn from its own declared model and has no truth, so draws of the reference "
            "stand in for it: the verdicts compare with the reference, which passes by construction",
        )
    if np.array_equal(first.truth.positions, second.truth.positions, equal_nan=True):
        reasons.append("its positions are fixed, not drawn from the prior")
    if field.detection is not None and field.negative != "all":
        reasons.append("it does not count every unheard pair")
    if field.is_learning:
        reasons.append("its noise is fitted, not declared")
    if not reasons:
        return ()
    return (
        f"{name} is not drawn from its own declared model ({'; '.join(reasons)}), so even the true posterior "
        "need not be calibrated: compare each method with the reference's row",
    )
