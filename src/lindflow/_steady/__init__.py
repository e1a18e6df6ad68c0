"""Steady states: one file for each method, and `solve` to choose among them."""
