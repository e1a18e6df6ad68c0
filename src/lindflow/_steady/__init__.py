"""Steady states: `solve` is the public call, and `certified` vouches for what the `methods` give."""
