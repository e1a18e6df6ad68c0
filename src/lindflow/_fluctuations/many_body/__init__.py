"""Density matrices of several particles, which fluctuations need where dephasing makes the state non-Gaussian."""
