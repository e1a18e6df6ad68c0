"""Fluctuations at one instant: phase space, moments and the laws of currents."""
