"""The least values that a model may hold, whether it is read or fitted."""

SMALLEST_LENGTH = 1e-6  # metres
SMALLEST_EXPONENT = 0.3
SMALLEST_SIGMA_DB = 1e-3
