"""The lengths that a site or a model may hold, in metres."""

SMALLEST_LENGTH = 1e-6
# Beyond the Moon, yet a float there still resolves a micrometre.
LARGEST_LENGTH = 1e9
