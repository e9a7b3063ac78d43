"""`simulate`: a network of a built-in scenario, as a site or as a site folder."""

import os

from cooploc.datasets.load import named_scenario
from cooploc.datasets.sites.site import Site
from cooploc.datasets.sites.write import write_site


def simulate(scenario: str, seed: int | None = None, out: str | os.PathLike[str] | None = None) -> Site:
    """Draw a network of a built-in scenario, and write it as a site folder if `out` is given.

    The draw is `seed`, or the one in `name:SEED`, or else 0.
    """
    site = named_scenario(scenario, seed)
    if out is not None:
        write_site(site, out)
    return site
