"""The kinds of term that a model can have. A method names those that it treats, and is never given another."""

from enum import StrEnum


class Term(StrEnum):
    RESERVOIRS = "reservoirs"
    DEPHASING = "dephasing"
    MODES = "collective baths"
    GAIN = "gain"  # of bosons; for fermions it is a full reservoir
    PUMP = "a pump"
    PAIRING = "pairing"
    LEADS = "leads"
    ELASTIC_DEPHASING = "elastic dephasing"
    DARK_MODES = "dark modes"  # no term of the model, but a steady state must treat them as one
