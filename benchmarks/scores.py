"""The scores themselves: the KL on known answers, its speed, the joint score, and calibration's verdicts."""

import math
import time
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
from scipy import stats
from tables import markdown, parse_arguments, publish

import cooploc
from cooploc.models.arrays import Floats
from cooploc.reports.scores.divergence import EPSILON, MarginalKL
from cooploc.reports.scores.joint import TwoSampleTest
from cooploc.reports.scores.truth import score_posterior
from cooploc.reports.studies.references import solve_reference

Row = tuple[str, str, str]


def normal(
    rng: np.random.Generator, shape: tuple[int, int], shift: float = 0.0, scale: float = 1.0, far: float = 0.0
) -> Floats:
    """Draws in the plane, of which a share `far` lies in a second mode."""
    offset = shift + 40.0 * (rng.random((*shape, 1)) < far)
    return scale * rng.standard_normal((*shape, 2)) + offset * np.array([1.0, 0.0])


def ring(rng: np.random.Generator, shape: tuple[int, int], radius: float = 5.0) -> Floats:
    angle = rng.uniform(0, 2 * math.pi, shape)
    return rng.normal(radius, 0.1, shape)[..., None] * np.stack([np.cos(angle), np.sin(angle)], axis=-1)


KNOWN = {
    "the same Gaussian": (normal, normal, 0.0),
    "shifted by one sd": (normal, partial(normal, shift=1.0), 0.5),
    "half as wide": (normal, partial(normal, scale=0.5), 3 - 2 * math.log(2)),
    "twice as wide": (normal, partial(normal, scale=2.0), 2 * math.log(2) - 0.75),
    "the same thin ring": (ring, ring, 0.0),
    "a ring one sd too large": (ring, partial(ring, radius=5.1), 0.5),
    "a mode of 0.3 missing": (
        partial(normal, far=0.3),
        normal,
        0.7 * math.log(0.7) - 0.3 * math.log(EPSILON),
    ),
}


def as_posterior(samples: Floats) -> cooploc.Posterior:
    return cooploc.Posterior((), samples[None], joint=False, converged=True)


def known_answers(nodes: int) -> list[Row]:
    rng, rows = np.random.default_rng(0), []
    for name, (reference, method, wanted) in KNOWN.items():
        kl = MarginalKL(reference(rng, (8000, nodes)), np.ones((nodes, 2), dtype=bool), markov=False)
        found = [kl.score(as_posterior(method(rng, (count, nodes)))).mean() for count in (100, 1000, 4000)]
        measured = ", ".join(f"{value:.3f}" for value in found)
        rows.append((f"KL, {name}; 100, 1,000 and 4,000 draws", f"{wanted:.3f}", measured))
    return rows


def speed(nodes: int) -> list[Row]:
    field = cooploc.load_site("rss60").field()
    reference = solve_reference("auto", field).posterior
    reference = reference.select(reference.nodes[:nodes])
    method = replace(reference, draws=reference.draws[:, ::4])
    start = time.process_time()
    MarginalKL.of(reference, field).score(method)
    score_posterior(method, reference.samples[1], field)
    ours, start = time.process_time() - start, time.process_time()
    for node in range(nodes):
        for draws in (reference.samples, method.samples):
            stats.gaussian_kde(draws[:, node].T)(reference.samples[:, node].T)
    ratio = (time.process_time() - start) / ours
    measured = f"{ours:.2f} s of CPU; {ratio:.0f} × faster than the KL alone by SciPy's gaussian_kde"
    return [(f"KL and regions of {nodes} nodes of rss60", "", measured)]


def joint(scenarios: list[str]) -> list[Row]:
    rng, rows = np.random.default_rng(0), []
    for name in scenarios:
        field = cooploc.load_site(name).field()
        reference, right = (solve_reference("auto", field, seed=seed).posterior for seed in (0, 1))
        apart = np.stack([rng.permutation(each) for each in right.samples.swapaxes(0, 1)], axis=1)
        test = TwoSampleTest.of(reference, field)
        found = test.score(right), test.noise_floor(len(apart)), test.score(replace(right, draws=apart[None]))
        label = f"joint score on {name}: another run, the floor, and that run with each node shuffled"
        rows.append((label, "", ", ".join(f"{value:.2f}" for value in found)))
    return rows


def spoiled(problem: cooploc.Problem, rng: np.random.Generator, scale: float, shift: float) -> Floats:
    samples = solve_reference("auto", problem.field).posterior.samples[::8]
    mean = samples.mean(axis=0)
    return mean + scale * (samples - mean) + shift * samples.std(axis=0)


def verdicts(runs: int, out: Path | None) -> list[Row]:
    methods = {
        "exact": ("exact", "calibrated"),
        "narrowed to 0.8": (partial(spoiled, scale=0.8, shift=0.0), "overconfident"),
        "widened to 1.25": (partial(spoiled, scale=1.25, shift=0.0), "underconfident"),
        "shifted by half an sd": (partial(spoiled, scale=1.0, shift=0.5), "overconfident or biased"),
    }
    specs = {name: method for name, (method, _) in methods.items()}
    table = cooploc.calibration("clique4", specs, runs, out=out, engine="contraction").table
    return [
        (
            f"verdict on {row.method}, {row.networks} networks of clique4",
            methods[row.method][1] if row.method in methods else "calibrated",
            f"{row.verdict}; covers {row.coverage:.3f} [{row.coverage_low:.3f}, {row.coverage_high:.3f}]",
        )
        for row in table.itertuples()
    ]


def main() -> None:
    arguments = parse_arguments(__doc__)
    quick, out = arguments.quick, arguments.out
    rows = known_answers(2 if quick else 20) + speed(3 if quick else 54)
    rows += joint(["loop10"] if quick else ["loop10", "ihler6", "rss60"])
    rows += verdicts(4 if quick else 200, out and out / "calibration")
    publish("scores", out, markdown(("work", "wanted", "measured"), rows))


if __name__ == "__main__":
    main()
