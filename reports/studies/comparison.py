"""Several methods on one field: run them, and score each against the references and the truth."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from cooploc.inference.methods import NoiseFit, Run
from cooploc.inference.options import Options, Progress
from cooploc.models.arrays import Floats
from cooploc.models.field import Field
from cooploc.models.interrupts import interruptible
from cooploc.reports.scores.density import fit_marginals
from cooploc.reports.scores.divergence import MarginalKL
from cooploc.reports.scores.draws import draw_count
from cooploc.reports.scores.joint import TwoSampleTest
from cooploc.reports.scores.truth import score_posterior, spread_ratio
from cooploc.reports.studies.identity import seeded
from cooploc.reports.studies.user_methods import NOISE_FLOOR, PRIOR, Resolved, explain, run_spec, unused_name


def run_methods(
    specs: Mapping[str, Resolved], references: Sequence[str], fit: NoiseFit, options: Options, seed: int
) -> tuple[dict[str, Run], dict[str, str]]:
    """The runs that finished, and why the others failed. Their names differ from the references'."""
    runs, failures = dict[str, Run](), dict[str, str]()
    for done, (name, spec) in enumerate(specs.items()):
        options.progress("methods", done, len(specs))
        if name in references and spec == name and not {"grid", "draws"} & options.given().keys():
            continue  # it has its row already
        name = unused_name(name, {*references, *runs, *failures})
        try:
            with interruptible():
                runs[name] = run_spec(spec, fit, options, seeded(seed, name))
        except (Exception, SystemExit) as error:
            failures[name] = explain(error)
    options.progress("methods", len(specs), len(specs))
    return runs, failures


def best_reference(runs: Mapping[str, Run], references: Sequence[str]) -> str:
    """The first that converged, or else the first."""
    return max(references, key=lambda name: runs[name].posterior.converged)


def score_runs(
    runs: Mapping[str, Run], references: Sequence[str], field: Field, truth: Floats, progress: Progress
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """A row for each run and for the noise floor at each count of draws; and the same node by node."""
    marginal = {name: MarginalKL.of(runs[name].posterior, field) for name in references}
    joint = {name: TwoSampleTest.of(runs[name].posterior, field) for name in references}
    best = runs[best_reference(runs, references)].posterior
    rows, parts = [], []

    def add(
        row: dict[str, Any], columns: dict[str, Floats], kl: dict[str, Floats], c2st: dict[str, float]
    ) -> None:
        overall = {key: row[key] for key in ("method", "draws")}
        by_node = overall | {"node": best.nodes}
        for name in references:
            values = kl.get(name, np.full(len(best.nodes), np.nan))
            flag = {f"{name}_converged": runs[name].posterior.converged}
            by_node |= {f"kl_{name}": values, **flag}
            overall |= {f"kl_{name}": values.mean(), f"median_kl_{name}": np.median(values), **flag}
        rows.append(overall | row | {f"c2st_{name}": c2st.get(name, math.nan) for name in references})
        parts.append(pd.DataFrame(by_node | columns))

    for done, (name, run) in enumerate(runs.items()):
        progress("scoring", done, len(runs))
        posterior, others = run.posterior, [other for other in references if other != name]
        fitted = fit_marginals(posterior, field)
        scores, spread = score_posterior(posterior, truth, field, fitted), spread_ratio(posterior, best)
        converged = None if math.isnan(run.seconds) else posterior.converged
        row = {"method": name, "draws": draw_count(posterior), "spread": np.median(spread)}
        row |= {**scores.summary(), "seconds": run.seconds, "converged": converged}
        kl = {other: marginal[other].score(posterior, fitted) for other in others}
        c2st = {other: joint[other].score(posterior) for other in others}
        add(row, {"spread": spread, **scores.by_node()}, kl, c2st)

    most = max(len(each.samples) for each in marginal.values()) // 2
    counts = {name: min(draw_count(run.posterior), most) for name, run in runs.items() if name != PRIOR}
    for count in sorted(set(counts.values()), reverse=True):
        is_needed = any(runs[name].posterior.joint for name in counts if counts[name] == count)
        kl = {name: each.noise_floor(count) for name, each in marginal.items()}
        c2st = {name: each.noise_floor(count) for name, each in joint.items() if is_needed}
        add({"method": NOISE_FLOOR, "draws": count, "converged": None}, {}, kl, c2st)
    progress("scoring", len(runs), len(runs))
    return pd.DataFrame(rows), pd.concat(parts, ignore_index=True)
