"""Particle belief propagation."""
