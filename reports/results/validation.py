"""The result of `validate`: its scores, as tidy tables and as people read them."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from cooploc.datasets.sites.model_file import describe_model, describe_noise
from cooploc.datasets.sites.site import Site
from cooploc.inference.bound import cramer_rao
from cooploc.inference.methods import Run
from cooploc.inference.options import Options
from cooploc.models.arrays import Floats
from cooploc.models.field import Field
from cooploc.models.posterior import Posterior
from cooploc.reports.output import StrPath, output_folder, plain, versions, write_csv, write_json
from cooploc.reports.scores.divergence import MarginalKL
from cooploc.reports.scores.draws import draw_count
from cooploc.reports.scores.truth import score_posterior, spread_ratio
from cooploc.reports.studies.user_methods import NOISE_FLOOR, PRIOR
from cooploc.reports.text import MISSING, format_value

FILES = ("scores.csv", "node_scores.csv", "summary.json", "report.html")
FORMAT_VERSION = 1
UNCONVERGED = "*"


@dataclass(frozen=True, eq=False)
class Validation:
    site: Site
    field: Field  # as everything solved it
    runs: dict[str, Run]  # the references, the methods and the prior
    references: tuple[str, ...]
    table: pd.DataFrame  # a row for each run, and for the noise floor at each count of draws
    nodes: pd.DataFrame  # the same, node by node
    bound: float  # the Cramér–Rao bound on the RMSE; infinite if the links leave a node free
    options: Options
    seed: int
    failures: dict[str, str]  # why each method that has no row failed
    warnings: tuple[str, ...]
    notes: tuple[str, ...]

    @property
    def methods(self) -> list[str]:
        """The runs that are neither a reference nor the prior."""
        return [name for name in self.runs if name not in (*self.references, PRIOR)]

    @property
    def unconverged(self) -> list[str]:
        return [name for name in self.references if not self.runs[name].posterior.converged]

    @property
    def best_reference(self) -> str:
        """The first that converged, or else the first. Spreads and figures are relative to it."""
        return _best(self.runs, self.references)

    def marked(self, value: float, reference: str) -> str:
        """A score against a reference, marked if that did not converge."""
        if math.isnan(value):
            return MISSING
        return f"{value:.3f}" + UNCONVERGED * (reference in self.unconverged)

    def readable(self) -> pd.DataFrame:
        """`table` with headings and marks, for people."""
        table = self.table
        shown = pd.DataFrame({"method": table["method"], "draws": table["draws"]})
        for name in self.references:
            shown[f"KL {name}"] = [self.marked(value, name) for value in table[f"kl_{name}"]]
        mark = UNCONVERGED * (self.best_reference in self.unconverged)
        shown["spread"] = [MISSING if math.isnan(x) else f"{x:.2f}{mark}" for x in table["spread"]]
        if table["rmse"].notna().any():
            shown["RMSE m"] = table["rmse"]
            shown["coverage"] = [MISSING if math.isnan(x) else f"{x:.0%}" for x in table["coverage"]]
        axes = int(np.median(self.field.free[self.field.unknowns].sum(axis=1)))
        shown[f"region m{' ²³'[axes - 1]}".strip()] = table["region_size"]
        shown["seconds"] = [MISSING if math.isnan(x) else f"{x:.2f}" for x in table["seconds"]]
        shown["converged"] = table["converged"]
        return shown

    def legend(self) -> list[str]:
        """How to read `readable`."""
        lines = [
            "KL: the mean over nodes of KL(reference ‖ method), in nats. The noise floor is what the "
            "reference's own draws score.",
            f"spread: the median ratio of a belief's width to that of {self.best_reference}; below 1 is too "
            "narrow. region: the median 90% region.",
        ]
        if self.unconverged:
            lines.append(f"{UNCONVERGED} against a reference that did not converge: do not rely on it.")
        return lines

    def __repr__(self) -> str:
        table = self.readable().map(format_value).to_string(index=False)
        return "\n".join([table, *self.legend(), *self.notes, *self.warnings])

    @property
    def summary(self) -> dict[str, Any]:
        """The content of summary.json."""
        content = {
            "format_version": FORMAT_VERSION,
            "site": self.site.name,
            "model": describe_model(self.site.model),
            "noise": {channel.kind: describe_noise(channel.noise) for channel in self.field.channels},
            "options": self.options.given(),
            "seed": self.seed,
            "versions": versions(),
            "references": self.references,
            "converged": not self.unconverged,
            "scores": self.table,
            "cramer_rao_rmse": self.bound,
            "diagnostics": {name: run.posterior.diagnostics for name, run in self.runs.items()},
            "failures": self.failures,
            "warnings": self.warnings,
            "notes": (*self.notes, *self.site.notes),
        }
        return plain(content)

    def save(self, out: StrPath) -> None:
        from cooploc.reports.pages.validation import write_validation_page

        with output_folder(out) as folder:
            write_csv(self.table, folder / "scores.csv")
            write_csv(self.nodes, folder / "node_scores.csv")
            write_json(self.summary, folder / "summary.json")
            write_validation_page(self, folder)


def score_runs(
    site: Site, field: Field, runs: dict[str, Run], references: tuple[str, ...], options: Options, seed: int
) -> Validation:
    """Score runs on one field against those of them that are `references`, and against the truth."""
    yardsticks = {name: MarginalKL.of(runs[name].posterior, field) for name in references}
    best = runs[_best(runs, references)].posterior
    truth = site.true_positions(best.nodes)
    counts = {name: draw_count(run.posterior) for name, run in runs.items()}
    rows, parts, warnings = [], [], list[str]()

    def add(row: dict[str, Any], kl: dict[str, Floats], columns: dict[str, Floats]) -> None:
        labels = {key: row[key] for key in ("method", "draws")}
        by_node, overall = dict[str, Any](), dict[str, Any]()
        for name in references:
            values = kl.get(name, np.full(len(best.nodes), np.nan))
            flag = {f"{name}_converged": runs[name].posterior.converged}
            by_node |= {f"kl_{name}": values, **flag}
            overall |= {f"kl_{name}": values.mean(), f"median_kl_{name}": np.median(values), **flag}
        rows.append(labels | overall | row)
        parts.append(pd.DataFrame(labels | {"node": best.nodes} | by_node | columns))

    for done, (name, run) in enumerate(runs.items()):
        options.progress("scoring", done, len(runs))
        posterior = run.posterior
        scores, spread = score_posterior(posterior, truth, field), spread_ratio(posterior, best)
        row = {"method": name, "draws": counts[name], "spread": np.median(spread), **scores.summary()}
        row |= {"seconds": run.seconds, "converged": None if math.isnan(run.seconds) else posterior.converged}
        columns = {"spread": spread, "error": scores.errors, "level": scores.levels}
        columns |= {"region_size": scores.sizes, "log_score": scores.log_densities}
        kl = {other: each.score(posterior) for other, each in yardsticks.items() if other != name}
        add(row, kl, columns)
        if name in references and not posterior.converged:
            warnings.append(
                f"the {name} reference did not converge; scores against it are marked {UNCONVERGED}"
            )
        warnings += [f"{name}: {warning}" for warning in posterior.warnings]
    most = max(len(each.samples) for each in yardsticks.values()) // 2
    for count in sorted({min(count, most) for name, count in counts.items() if name != PRIOR}, reverse=True):
        floors = {name: each.noise_floor(count) for name, each in yardsticks.items()}
        add({"method": NOISE_FLOOR, "draws": count, "converged": None}, floors, {})
    options.progress("scoring", len(runs), len(runs))
    table, nodes = pd.DataFrame(rows), pd.concat(parts, ignore_index=True)
    bound = _bound(field, best, truth)
    return Validation(
        site, field, runs, references, table, nodes, bound, options, seed, {}, tuple(warnings), ()
    )


def _best(runs: dict[str, Run], references: tuple[str, ...]) -> str:
    return max(references, key=lambda name: runs[name].posterior.converged)


def _bound(field: Field, reference: Posterior, truth: Floats) -> float:
    """Over the nodes that the RMSE counts. Where the truth is missing, the reference's mean stands in."""
    layout = field.known.copy()
    layout[field.unknowns] = np.where(np.isnan(truth), reference.mean, truth)
    counted = np.isfinite(truth).any(axis=1) | np.isnan(truth).all()
    return float(np.sqrt(np.mean(cramer_rao(field, layout)[counted] ** 2)))
