"""Nonparametric belief propagation, and its variants on other graphs and with other weights."""
