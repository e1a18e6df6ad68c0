"""A system's baths, checked against it and sorted by the form in which the numerics take them."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from lindflow._errors import ModelError
from lindflow._model import checks
from lindflow._model.baths import Bath, Gain, Lead, Reservoir, mode_count
from lindflow._types import Array, Matrix, Sparse


class Contacts(NamedTuple):
    """One entry for each Markovian bath on a single site, with a positive rate. A site may have several."""

    sites: Array
    rates: Array
    occupations: Array
    owners: Array  # the reservoir's number


class Collective(NamedTuple):
    """A reservoir with modes or a matrix of rates, or a gain of bosons, which has the rate −γ and the occupation −1."""

    owner: int
    sites: Array
    modes: Matrix | None  # rows on `sites`; None is one mode on each site
    rates: Array  # one per mode, or the matrix Γ, which is kept unfactored since its smallest eigenvalues matter
    occupations: Array  # one per mode; all alike with a matrix

    @property
    def is_gain(self) -> bool:
        return bool(self.occupations[0] < 0)

    def ties(self, size: int) -> Sparse:
        """A graph that joins the sites which share a mode."""
        import scipy.sparse

        if self.rates.ndim > 1:
            starts, ends = np.nonzero(self.rates)
        elif self.modes is None:
            starts = ends = np.empty(0, np.int64)
        else:
            rows, columns = self.modes[np.flatnonzero(self.rates)].nonzero()
            shared = np.flatnonzero(rows[1:] == rows[:-1])
            starts, ends = columns[shared], columns[shared + 1]
        return scipy.sparse.csr_array(
            (np.ones(len(starts)), (self.sites[starts], self.sites[ends])), shape=(size, size)
        )

    def part(self, sites: Array) -> "Collective | None":
        """What acts on a connected part of the network, in the numbering of its rising sites."""
        inside = kept = np.flatnonzero(np.isin(self.sites, sites))
        modes = None
        if self.modes is not None:
            kept = np.unique(self.modes[:, inside].nonzero()[0])
            modes = self.modes[kept][:, inside]
        rates = self.rates[kept] if self.rates.ndim == 1 else self.rates[np.ix_(kept, kept)]
        own = Collective(self.owner, np.searchsorted(sites, self.sites[inside]), modes, rates, self.occupations[kept])
        return own if rates.any() else None


class AttachedLead(NamedTuple):
    owner: int
    sites: Array
    modes: Matrix | None  # rows on `sites`; None is one mode on each site
    rates: Array  # one per mode, as are the widths and the centres
    widths: Array  # infinite where the lead is flat
    centres: Array
    shape: str
    chemical_potential: float
    temperature: float


def named_baths(reservoirs: Any) -> dict[str, Bath]:
    if not isinstance(reservoirs, Mapping):
        raise ModelError(f"reservoirs must map names to lf.Reservoir objects, got {checks.shown(reservoirs)}")
    for name, bath in reservoirs.items():
        if not isinstance(name, str):
            raise ModelError(f"reservoirs must be named by strings, got {checks.shown(name)}")
        if not isinstance(bath, Reservoir | Gain | Lead):
            raise ModelError(
                f"reservoirs[{name!r}] must be an lf.Reservoir, lf.Gain or lf.Lead, got {checks.shown(bath)}"
            )
    return dict(reservoirs)


def _each(value: Any, count: int) -> Any:
    return value if isinstance(value, tuple | np.ndarray) else [value] * count


def _attached(owner: int, name: str, lead: Lead, sites: list[int], statistics: str) -> AttachedLead:
    values = (lead.rate, np.inf if lead.width is None else lead.width, lead.centre)
    rates, widths, centres = (np.array(_each(value, mode_count(lead))) for value in values)
    if statistics == "boson" and lead.shape != "chain":
        raise ModelError(
            f"lead {name!r} is {lead.shape}, and its band has no bottom, so bosons cannot be in equilibrium there. "
            "Give it shape='chain', or set statistics='fermion'."
        )
    if statistics == "boson" and lead.chemical_potential >= (bottom := (centres - widths).min()):
        raise ModelError(
            f"for bosons the chemical potential of lead {name!r} must lie below its band, which starts at {bottom:g}; "
            f"got {lead.chemical_potential:g}"
        )
    return AttachedLead(
        owner,
        np.array(sites),
        lead.modes,
        rates,
        widths,
        centres,
        lead.shape,
        lead.chemical_potential,
        lead.temperature,
    )


def couplings(
    baths: dict[str, Bath], size: int, statistics: str
) -> tuple[Contacts, tuple[Collective, ...], tuple[AttachedLead, ...]]:
    """A bath whose rates all vanish is left out."""
    columns: tuple[list[Any], ...] = ([], [], [], [])
    collectives, leads = [], []
    for owner, (name, bath) in enumerate(baths.items()):
        own = checks.site_indices(f"sites of reservoir {name!r}", bath.sites, size)
        if len(set(own)) < len(own):
            raise ModelError(f"sites of reservoir {name!r} name a site twice: {checks.shown(bath.sites)}")
        if isinstance(bath, Lead):
            leads.append(_attached(owner, name, bath, own, statistics))
            continue
        count, amplifies = mode_count(bath), isinstance(bath, Gain) and statistics == "boson"
        rates = _each(bath.rate, count)
        occupations = _each(bath.occupation if isinstance(bath, Reservoir) else 1.0, count)
        if statistics == "fermion" and (fullest := max(occupations)) > 1:
            raise ModelError(f"occupation of reservoir {name!r} must be at most 1 for fermions, got {fullest}")
        if amplifies or bath.modes is not None or isinstance(rates, np.ndarray):
            sign = -1.0 if amplifies else 1.0
            collectives.append(
                Collective(owner, np.array(own), bath.modes, sign * np.array(rates), sign * np.array(occupations))
            )
        else:
            for column, values in zip(columns, (own, rates, occupations, [owner] * count)):
                column.extend(values)
    contacts = Contacts(*map(np.array, columns, (np.int64, float, float, np.int64)))
    if 0.0 in columns[1]:
        contacts = Contacts(*(column[contacts.rates > 0] for column in contacts))
    return (
        contacts,
        tuple(each for each in collectives if each.rates.any()),
        tuple(each for each in leads if each.rates.any()),
    )
