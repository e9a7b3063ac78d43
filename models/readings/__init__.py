"""The kinds of reading, one module each, by the name that sites and models use."""

from cooploc.models.readings.kind import Kind
from cooploc.models.readings.range import RANGE
from cooploc.models.readings.rss import RSS

# The sharpest kind comes first.
KINDS: dict[str, Kind] = {kind.name: kind for kind in (RANGE, RSS)}
