"""Arrays in, arrays out: Numba, LAPACK and FLINT. Nothing here knows of systems."""
