"""Nonparametric generalized belief propagation: messages between cliques of nodes."""
