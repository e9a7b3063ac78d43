"""The compiled moves. They know positions, bounds and rows of factors, and nothing of any model."""
