"""The reweighting paper, §3.1: KLD and RMSE against ρ on the 1-D 4-clique."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from cooploc.datasets.scenarios import clique4
from cooploc.datasets.sites.site import Site
from cooploc.inference.options import Options
from cooploc.models.arrays import Floats
from cooploc.models.posterior import Posterior
from cooploc.reports.papers.claims import BELOW_ONE, SIMILAR_ERROR, Claim, Range
from cooploc.reports.papers.experiment import (
    Chart,
    Example,
    Experiment,
    Networks,
    Panel,
    error_and_cost,
    solve_each,
)
from cooploc.reports.papers.results import Measure, Results, mean_of, ratio, resampled
from cooploc.reports.scores.divergence import MarginalKL
from cooploc.reports.studies.identity import seeded
from cooploc.reports.studies.runner import Row

RHOS = tuple(step / 10 for step in range(1, 11))
EXACT = ("exact", Options(engine="contraction"))
# Reweighted BP on a grid shows what ρ does when particles play no part. Equal draws give equal noise floors.
METHODS = {
    "trw-nbp": Options(particles=200, iterations=8),
    "grid-bp": Options(draws=200, iterations=8),
}


def reweighted(rho: float, method: str = "trw-nbp") -> tuple[str, Options]:
    return method, replace(METHODS[method], rho=rho)


def _work(seed: int, run: Row, rng: np.random.Generator) -> list[Row]:
    site = clique4(seeded(seed, "clique", run["network"]))
    exact = solve_each(site, {"exact": EXACT}, rng)["exact"]
    if not exact.converged:
        raise ArithmeticError("the exact reference did not converge")
    kl = MarginalKL.of(exact, site.field())
    methods = {(method, rho): reweighted(rho, method) for method in METHODS for rho in RHOS}
    return [
        {"method": method, "rho": rho, "kl": kl.score(each).mean()} | error_and_cost(site, each)
        for (method, rho), each in solve_each(site, methods, rng).items()
    ]


def _example(seed: int, rng: np.random.Generator) -> tuple[Site, dict[str, Posterior]]:
    site = clique4(seeded(seed, "clique", 0))
    shown = [("trw-nbp", 0.5), ("trw-nbp", 1.0), ("grid-bp", 0.5)]
    methods = {f"{method}, ρ = {rho:g}": reweighted(rho, method) for method, rho in shown}
    return site, solve_each(site, {"exact": EXACT} | methods, rng)


def _along_rho(results: Results, column: str) -> Floats:
    """(network, ρ). RMSE comes squared, so that its mean over any networks is least at the same ρ."""
    table = results.rows(method="trw-nbp").pivot(index="network", columns="rho", values=column).to_numpy()
    return table**2 if column == "rmse" else table


def _least(means: Floats) -> Floats:
    return np.take(RHOS, means.argmin(axis=-1))


def _gap_between_minima(results: Results) -> Measure:
    both = np.stack([_along_rho(results, "rmse"), _along_rho(results, "kl")], axis=1)
    return resampled(lambda means: np.round(_least(means[:, 0]) - _least(means[:, 1]), 1), both)


def _over_nbp(columns: dict[str, str], rhos: Sequence[float]) -> Callable[[Results], dict[str, Measure]]:
    return lambda results: {
        f"{label}, ρ {rho:g}": mean_of(
            ratio(*(results.of(column, method="trw-nbp", rho=each) for each in (rho, 1.0)))
        )
        for column, label in columns.items()
        for rho in rhos
    }


CLIQUE = Experiment(
    name="clique",
    title="The 4-clique in one dimension",
    setup="Four unknown nodes that all hear each other, each with one anchor: noise of 0.3 m, 200 particles "
    "and 8 iterations. ρ = 1 is NBP. The geometry is ours: anchors at ±1 and ±3 m, and the nodes drawn anew "
    "from −4 to 4 m. KLD is KL(exact ‖ method), the mean over nodes. The paper names no kernel width; ours "
    "is the spanning-tree paper's rule of thumb (13). The best ρ depends on it, since wide kernels widen the "
    "beliefs as a low ρ does. grid-bp is the same reweighting without kernels, and enters no verdict.",
    work=_work,
    settings=[{}],
    networks=Networks(paper=200, full=200, quick=40),
    claims=(
        Claim(
            "The best ρ is 0.5 (§3.1)",
            "ρ of least KLD",
            Range(0.35, 0.65),
            lambda results: resampled(_least, _along_rho(results, "kl")),
        ),
        Claim(
            "RMSE and KLD are least at the same ρ (§3.1)",
            "ρ of least RMSE − ρ of least KLD",
            Range(-0.15, 0.15),
            _gap_between_minima,
        ),
        Claim(
            "ρ = 0.5 beats NBP in KLD (Fig. 2)",
            "KLD ÷ that at ρ = 1",
            BELOW_ONE,
            _over_nbp({"kl": "KLD"}, [0.5]),
        ),
        Claim(
            "ρ = 0.5 beats NBP in RMSE (Fig. 2)",
            "RMSE ÷ that at ρ = 1",
            BELOW_ONE,
            _over_nbp({"rmse": "RMSE"}, [0.5]),
        ),
        Claim(
            "Every ρ from 0.4 up beats NBP in both (§3.1)",
            "score ÷ that at ρ = 1",
            BELOW_ONE,
            _over_nbp({"kl": "KLD", "rmse": "RMSE"}, RHOS[3:-1]),
        ),
        Claim(
            "RMSE is insensitive to ρ above 0.5 (§3.1)",
            "RMSE ÷ that at ρ = 1",
            SIMILAR_ERROR,
            _over_nbp({"rmse": "RMSE"}, RHOS[5:-1]),
        ),
    ),
    charts=(
        Chart(
            "rho",
            "KLD and RMSE against ρ (Fig. 2).",
            "ρ",
            lambda results: [
                Panel("KLD (nats)", results.curves("kl", "rho", METHODS), log=True),
                Panel("RMSE (m)", results.curves("rmse", "rho", METHODS)),
            ],
        ),
    ),
    example=Example("The true beliefs on one network, beside TRW-NBP's and NBP's (Fig. 3).", _example),
)
