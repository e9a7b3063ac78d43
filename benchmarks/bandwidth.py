"""The kernel width of `trw-nbp`, whose paper names none: each rule's KLD from `exact`.

The default is the rule with the least mean. None of these networks is in an experiment of `reproduce`.
"""

import numpy as np
from tables import markdown, parse_arguments, publish, whole_table, with_interval

from cooploc.datasets.scenarios import cube, simulate_site
from cooploc.inference.methods import run_method
from cooploc.inference.options import BANDWIDTHS, Options
from cooploc.models.model import Model
from cooploc.models.readings.range import GaussianRange, LogNormalRange
from cooploc.reports.scores.divergence import MarginalKL
from cooploc.reports.studies.intervals import mean_interval
from cooploc.reports.studies.runner import Row, every, run_study

SIDE, ANCHORS = 10.0, 4
# Axes, unknown nodes and noise. Each node hears the next two, which makes loops that `exact` can hold.
FAMILIES = {
    "1-D, 0.1 m": (1, 8, GaussianRange(0.1)),
    "1-D, 0.5 m": (1, 8, GaussianRange(0.5)),
    "2-D, 0.5 m": (2, 5, GaussianRange(0.5)),
    "2-D, log-normal": (2, 5, LogNormalRange(0.2)),
}


def work(run: Row, rng: np.random.Generator) -> list[Row]:
    dim, count, noise = FAMILIES[run["family"]]
    pairs = [(node, other) for node in range(count) for other in range(node + 1, min(node + 3, count))]
    pairs += [(node, count + each) for node in range(count) for each in rng.choice(ANCHORS, dim, False)]
    places = rng.uniform(0, SIDE, (count + ANCHORS, dim))
    site = simulate_site(
        places[:count], places[count:], Model(cube(0, SIDE, dim), noise), rng, np.array(pairs)
    )
    field = site.field()
    exact = run_method("exact", field, Options(engine="contraction"), rng).posterior
    kl, rows = MarginalKL.of(exact, field), []
    for setting in every(bandwidth=BANDWIDTHS, rho=(1.0, "valid")):
        found = run_method("trw-nbp", field, Options(**setting), rng).posterior
        rows.append(setting | {"kl": kl.score(found).mean(), "converged": exact.converged})
    return rows


def main() -> None:
    arguments = parse_arguments(__doc__)
    runs = every(family=FAMILIES, network=range(2 if arguments.quick else 15))
    table = whole_table(run_study(work, runs, arguments.out and arguments.out / "runs", workers=0))
    scores = table[table["converged"]].pivot_table("kl", ["family", "network"], "bandwidth")
    groups = {name: scores.loc[name] for name in FAMILIES} | {"all": scores}
    rows = [
        (name, len(part), *(with_interval(mean_interval(part[rule])) for rule in BANDWIDTHS))
        for name, part in groups.items()
    ]
    publish(
        "bandwidth", arguments.out, markdown(("networks", "count", *map("`{}`".format, BANDWIDTHS)), rows)
    )


if __name__ == "__main__":
    main()
