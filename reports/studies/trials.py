"""One trial of a calibration study: one method on one simulated network, scored node by node."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from cooploc.datasets.scenarios import draw_scenario
from cooploc.datasets.sites.site import Site
from cooploc.inference.methods import NoiseFit, Run, run_method
from cooploc.inference.options import Options
from cooploc.models.arrays import AXES, Floats, Ints
from cooploc.models.errors import InputError
from cooploc.models.field import Field
from cooploc.models.interrupts import interruptible
from cooploc.models.posterior import Posterior
from cooploc.reports.scores.density import fit_marginals
from cooploc.reports.scores.divergence import MarginalKL, prior_posterior
from cooploc.reports.scores.draws import collapse_warnings, draw_count
from cooploc.reports.scores.truth import score_posterior, spread_ratio
from cooploc.reports.studies.identity import seeded
from cooploc.reports.studies.references import as_scored, fit_noise, fitted_reference, reference_options
from cooploc.reports.studies.user_methods import PRIOR, Resolved, explain, run_spec

Scenario = str | Callable[[np.random.Generator], Site]

# Belief propagation without particles. What it gets wrong is due to loops.
LOOPS_ONLY = "grid-bp"
# Network n of seed s is the scenario's draw s × this + n, so that two seeds share no network.
NETWORKS_PER_SEED = 1_000_000


def draw_network(scenario: Scenario, seed: int, network: int) -> Site:
    if isinstance(scenario, str):
        return draw_scenario(scenario, seed * NETWORKS_PER_SEED + network)
    site = scenario(seeded(seed, "network", network))
    if not isinstance(site, Site):
        raise InputError(f"a scenario function must return a Site, not {type(site).__name__}")
    return site


@dataclass(frozen=True)
class Trial:
    """The work of a study whose runs are known by `network` and `method`."""

    scenario: Scenario
    specs: dict[str, Resolved]
    reference: str
    options: Options
    seed: int
    split: bool

    def __call__(self, run: dict[str, Any], rng: np.random.Generator) -> pd.DataFrame:
        site = draw_network(self.scenario, self.seed, run["network"])
        resources = reference_options(self.options)
        fit = fit_noise(site, resources, self.seed)
        site, field = as_scored(site, fit), fit.field
        solved = fitted_reference(self.reference, fit, resources, self.seed)
        reference, truth = solved.posterior, site.true_positions(solved.posterior.nodes)
        if site.truth is None:
            # Given the readings, a true position is distributed exactly as a draw of the posterior is.
            truth = np.asarray(seeded(self.seed, "truth", run["network"]).choice(reference.samples))
        is_reference = run["method"] == self.reference
        answer = solved if is_reference else self._solve(run["method"], fit, rng)
        posterior, kl = answer.posterior, MarginalKL.of(reference, field)
        fitted = fit_marginals(posterior, field)
        scores, count = score_posterior(posterior, truth, field, fitted), draw_count(posterior)
        graphs = _graphs(posterior, field)
        columns = {
            "node": reference.nodes,
            **scores.by_node(),
            **_ranks(posterior.samples, truth, field, rng),
            "spread": spread_ratio(posterior, reference),
            "kl": np.nan if is_reference else kl.score(posterior, fitted),
            "noise_floor": kl.noise_floor(count, max_repeats=1),  # the networks repeat it
            "draws": count,
            "seconds": answer.seconds,
            "converged": posterior.converged,
            "reference_converged": reference.converged,
            "collapsed": bool(collapse_warnings(posterior, field)),
            "passes_particles": bool(posterior.particles)
            and "kl_between_iterations" in posterior.diagnostics,
            "drops_edges": bool(graphs or posterior.diagnostics.get("edges_dropped")),
            "kl_kept_edges": np.nan,
        }
        if self.split and graphs:
            kept = [run_method(LOOPS_ONLY, _thinned(field, edges), resources, rng) for edges in graphs]
            pooled = np.concatenate([run.posterior.samples for run in kept])
            columns["kl_kept_edges"] = kl.score(replace(kept[0].posterior, draws=pooled[None]))
        return pd.DataFrame(columns)

    def _solve(self, method: str, fit: NoiseFit, rng: np.random.Generator) -> Run:
        if method == PRIOR:
            return Run(prior_posterior(fit.field, rng), fit.field, np.nan)
        try:
            with interruptible():
                return run_spec(self.specs[method], fit, self.options, rng)
        except Exception as error:
            raise InputError(f"{method}: {explain(error)}") from error

    def of_loops_only(self) -> "Trial":
        return replace(self, specs={LOOPS_ONLY: LOOPS_ONLY}, options=reference_options(self.options))


def _graphs(posterior: Posterior, field: Field) -> list[Ints]:
    """The edges of each graph whose beliefs the method pooled; none if it kept all, or does not say."""
    graphs = [np.array(edges, dtype=np.int64) for edges in posterior.diagnostics.get("kept_edges", ())]
    return graphs if any(len(edges) < len(field.edges) for edges in graphs) else []


def _thinned(field: Field, edges: Ints) -> Field:
    """The field of some edges. Unheard anchors still count if every link to an anchor is kept."""
    anchored = np.flatnonzero(field.is_anchor[field.edges].sum(axis=1) == 1)
    counts = field.negative in ("all", "anchors") and np.isin(anchored, edges).all()
    return replace(field.keeping_edges(edges), negative="anchors" if counts else "none")


def _ranks(samples: Floats, truth: Floats, field: Field, rng: np.random.Generator) -> dict[str, Floats]:
    """The share of the draws below each true coordinate, with ties broken so that it can be uniform."""
    below, equal = (samples < truth).sum(axis=0), (samples == truth).sum(axis=0)
    ranks = (below + rng.random(truth.shape) * (equal + 1)) / (len(samples) + 1)
    ranks[np.isnan(truth) | ~field.free[field.unknowns]] = np.nan
    return {f"rank_{axis}": values for axis, values in zip(AXES, ranks.T, strict=False)}


def scenario_caveats(name: str, first: Site, second: Site) -> tuple[str, ...]:
    """Coverage is nominal only where the declared model generated the data. Two draws show most breaches."""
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
    if first.model.motion is not None and first.model.motion.sigma is None:
        reasons.append("its motion is fitted, not declared")
    if not reasons:
        return ()
    return (
        f"{name} is not drawn from its own declared model ({'; '.join(reasons)}), so even the true posterior "
        "need not be calibrated: compare each method with the reference's row",
    )
