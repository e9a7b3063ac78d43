"""Loopy and tree-reweighted belief propagation on grids."""
