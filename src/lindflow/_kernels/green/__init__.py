"""Green's functions of sparse networks, at many energies at once."""
