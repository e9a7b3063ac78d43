"""`to_pymc`: a site's posterior as a PyMC model."""

from pathlib import Path
from typing import Any

import numpy as np

from cooploc.datasets.load import load_site
from cooploc.datasets.sites.site import Site
from cooploc.inference.sampler.nuts import to_model
from cooploc.models.errors import InputError


def to_pymc(site: str | Path | Site) -> Any:
    """The declared model of a static site, as a `pymc.Model` that `pymc.sample` can take as it is.

    Its `position` has the dimensions `node` and `axis`. Add your own terms inside `with model:`.
    """
    site = load_site(site)
    if site.model.motion is not None:
        raise InputError(f"the nodes of {site.name} move, and to_pymc takes only a static network")
    return to_model(site.field(), np.random.default_rng(0))
