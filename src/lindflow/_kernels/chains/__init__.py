"""Eigenmodes of damped chains, and sums over them."""
