"""Fluctuations: phase space, moments, current distributions, trajectories and counting statistics."""
