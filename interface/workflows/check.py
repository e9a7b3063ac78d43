"""`check`: read a site, and say how it was understood."""

from cooploc.datasets.load import find_site
from cooploc.datasets.sites.named_columns import Columns
from cooploc.models.build import build_field
from cooploc.reports.results.understanding import describe_site
from cooploc.reports.text import Block


def check(source: str, columns: Columns = None) -> tuple[list[Block], list[str]]:
    """What to show, and the warnings that `solve` would give of the input."""
    site = find_site(source, columns=columns, links_required=False)
    is_still = site.model.motion is None and site.network.readings
    return describe_site(site), [
        *site.warnings,
        *(build_field(site.network, site.model, survey=True).warnings if is_still else ()),
    ]
