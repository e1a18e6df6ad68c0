"""Quantum transport through open tight-binding systems. Every number is right to `rtol`, or the call raises."""

import lazy_loader as _lazy_loader

# The public names are listed in __init__.pyi. Each loads on first use, since some bring SciPy, Numba or xarray along.
__getattr__, __dir__, __all__ = _lazy_loader.attach_stub(__name__, __file__)
