"""Refusal of a system that is too long, with the length that would work."""

from bisect import bisect_left
from collections.abc import Callable

from lindflow._errors import TooLargeError
from lindflow._limits import LONGEST_SECONDS, fits_in_memory

Demand = Callable[[int], tuple[float, float]]
"""Seconds and bytes for a number of sites."""


def is_within_reach(seconds: float, memory: float) -> bool:
    return seconds <= LONGEST_SECONDS and fits_in_memory(memory)


def require_reach(job: str, size: int, demand: Demand, surely: int = 1) -> None:
    """`surely` is the number of sites that some other method can treat."""
    seconds, memory = demand(size)
    if not is_within_reach(seconds, memory):
        most = bisect_left(range(1, size), True, key=lambda fewer: not is_within_reach(*demand(fewer)))
        need = f"{seconds / 3600:,.0f} hours" if fits_in_memory(memory) else f"{memory / 2**30:,.1f} GiB of memory"
        raise TooLargeError(f"{job} would take about {need}. With these rates use at most {max(most, surely):,} sites.")
