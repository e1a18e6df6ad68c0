"""Averages over disorder."""

from typing import Any

import numpy as np


def averages(values: Any, dimension: str) -> dict[str, Any]:
    """Of a DataArray. One failure makes them NaN, since leaving out the hard cases would bias them."""
    mean, count = values.mean(dimension, skipna=False), values.sizes[dimension]
    with np.errstate(divide="ignore"):
        typical = np.sign(mean) * np.exp(np.log(abs(values)).mean(dimension, skipna=False))
    spread = values.std(dimension, ddof=1, skipna=False) if count > 1 else mean * np.nan
    return {"mean": mean, "typical": typical, "standard_error": spread / np.sqrt(count)}
