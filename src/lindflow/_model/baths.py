"""What can go into a system's `reservoirs`: Markovian reservoirs, gain, and leads."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, fields
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from lindflow._errors import ModelError
from lindflow._model import checks
from lindflow._model.matrices import is_sparse, mode_rows, rate_matrix
from lindflow._summary import abridged, counted, span
from lindflow._types import Array, Matrix

Sites: TypeAlias = int | Sequence[int] | Array
OneOrEach: TypeAlias = float | tuple[float, ...]

SHAPES = ("flat", "lorentzian", "chain")


@dataclass(frozen=True, init=False, eq=False, repr=False)
class _Coupled:
    """Something coupled to modes on some sites. It is a value: immutable, comparable and hashable."""

    sites: int | tuple[int, ...]
    rate: OneOrEach | Array
    modes: Matrix | None = field(default=None, kw_only=True)

    def _couple(self, sites: Sites, rate: Any, modes: Any, *, matrix_allowed: bool = True) -> None:
        listed = checks.integers("sites", sites)
        if not listed:
            raise ModelError(f"sites must name at least one site, got {checks.shown(sites)}")
        vars(self)["sites"] = listed[0] if isinstance(sites, int | np.integer) else tuple(listed)
        if modes is not None:
            vars(self)["modes"] = mode_rows(modes, len(listed))
        if not (matrix_allowed and _is_matrix(rate)):
            self._set("rate", rate, minimum=0.0)
        elif modes is None:
            vars(self)["rate"] = rate_matrix(rate, len(listed))
        else:
            raise ModelError("give modes or a matrix as rate, not both; with modes, rate is one number or one per mode")

    def _set(self, name: str, value: Any, minimum: float | None = None) -> None:
        if isinstance(value, float | int | np.number):
            vars(self)[name] = checks.number(name, value, minimum)
        else:
            unit = "site" if self.modes is None else "mode"
            vars(self)[name] = tuple(checks.one_or_each(name, value, mode_count(self), unit, minimum=minimum).tolist())

    def _key(self) -> tuple[Any, ...]:
        return tuple(_comparable(getattr(self, each.name)) for each in fields(self))

    def __eq__(self, other: object) -> bool:
        return self._key() == other._key() if isinstance(other, _Coupled) and type(other) is type(self) else False

    def __hash__(self) -> int:
        return hash(self._key())

    def __repr__(self) -> str:
        ordered = sorted(fields(self), key=lambda each: bool(each.kw_only))
        values = {each.name: value for each in ordered if (value := getattr(self, each.name)) is not each.default}
        texts = [
            f"{name}=<{' x '.join(map(str, value.shape))} matrix>" if hasattr(value, "shape") else f"{name}={value!r}"
            for name, value in values.items()
        ]
        return f"{type(self).__name__}({', '.join(texts)})"


def _is_matrix(value: Any) -> bool:
    if isinstance(value, float | int):
        return False
    return is_sparse(value) or checks.numbers("rate", value, allow_complex=True).ndim == 2


def _comparable(value: Any) -> Any:
    if not hasattr(value, "shape"):
        return value
    import scipy.sparse

    entries = scipy.sparse.csr_array(value, dtype=complex).sorted_indices().tocoo()
    return entries.shape, *(tuple(column.tolist()) for column in (entries.row, entries.col, entries.data))


def mode_count(bath: _Coupled) -> int:
    if bath.modes is not None:
        return int(bath.modes.shape[0])
    return len(bath.sites) if isinstance(bath.sites, tuple) else 1


@dataclass(frozen=True, init=False, eq=False, repr=False)
class Reservoir(_Coupled):
    """A Markovian reservoir: `γ n̄ D[c†] + γ (1 ± n̄) D[c]` for each of its modes c (+ bosons, − fermions).

    Args:
        sites: One site or several. Negative numbers count from the end.
        rate: γ ≥ 0, one number or one per mode. Or, in place of `modes`, the matrix `Γ_ij = Σ γ l*_i l_j` on `sites`.
        occupation: n̄ ≥ 0, one number or one per mode. A sink or a loss has occupation 0.
        modes: Rows l of coefficients on `sites`, dense or sparse, for `c = Σ l_j a_j`; they are not normalised for you.
            By default each site is a mode, with a bath of its own.

    Examples:
        >>> lf.Reservoir(sites=[0, 1], rate=0.5, occupation=1)
        Reservoir(sites=(0, 1), rate=0.5, occupation=1.0)
        >>> lf.Reservoir(sites=[0, 1], rate=0.5, occupation=0, modes=[1, 1j])
        Reservoir(sites=(0, 1), rate=0.5, occupation=0.0, modes=<1 x 2 matrix>)
    """

    occupation: OneOrEach

    def __init__(self, sites: Sites, rate: ArrayLike, occupation: ArrayLike, *, modes: ArrayLike | None = None) -> None:
        self._couple(sites, rate, modes)
        if isinstance(self.rate, np.ndarray):
            occupation = checks.number("with a matrix as rate, occupation", occupation)
        self._set("occupation", occupation, minimum=0.0)


@dataclass(frozen=True, init=False, eq=False, repr=False)
class Gain(_Coupled):
    """Incoherent gain: `γ D[c†]` alone, for each of its modes c. It amplifies bosons, and fills fermions up.

    Args:
        sites: One site or several. Negative numbers count from the end.
        rate: γ ≥ 0, one number or one per mode. Or, in place of `modes`, the matrix `Γ_ij = Σ γ l*_i l_j` on `sites`.
        modes: As for `Reservoir`.

    Examples:
        >>> lf.Gain(0, rate=0.2)
        Gain(sites=0, rate=0.2)
    """

    def __init__(self, sites: Sites, rate: ArrayLike, *, modes: ArrayLike | None = None) -> None:
        self._couple(sites, rate, modes)


@dataclass(frozen=True, init=False, eq=False, repr=False)
class Lead(_Coupled):
    """A Fermi or Bose sea, coupled exactly: each of its modes has the self-energy `Σ(ω) = Γ g(ω)`.

    With x = ω − centre and w = width, g is −i/2 for the shape `"flat"`, `(w/2) / (x + iw)` for `"lorentzian"`, and
    `(x/w − i √(1 − x²/w²)) / 2` for `"chain"`, a semi-infinite chain. Units have ħ = k_B = e = 1.

    Args:
        sites: One site or several. Negative numbers count from the end.
        rate: Γ ≥ 0 at the centre of the band, one number or one per mode.
        chemical_potential: μ. For bosons it must lie below the band.
        temperature: T ≥ 0.
        shape: `"flat"`, `"lorentzian"` or `"chain"`. Bosons take `"chain"` only.
        width: Half the width of the band, one number or one per mode. `rate = width = J` continues `lf.chain`.
        centre: The middle of the band, one number or one per mode.
        modes: As for `Reservoir`.

    Examples:
        >>> lf.Lead(0, rate=1, chemical_potential=0.1, temperature=0, shape="chain", width=1)
        Lead(sites=0, rate=1.0, chemical_potential=0.1, temperature=0.0, shape='chain', width=1.0)
    """

    chemical_potential: float
    temperature: float
    shape: str = field(default="flat", kw_only=True)
    width: OneOrEach | None = field(default=None, kw_only=True)
    centre: OneOrEach = field(default=0.0, kw_only=True)

    def __init__(
        self,
        sites: Sites,
        rate: ArrayLike,
        chemical_potential: float,
        temperature: float,
        *,
        shape: str = "flat",
        width: ArrayLike | None = None,
        centre: ArrayLike = 0.0,
        modes: ArrayLike | None = None,
    ) -> None:
        self._couple(sites, rate, modes, matrix_allowed=False)
        vars(self)["chemical_potential"] = checks.number("chemical_potential", chemical_potential)
        vars(self)["temperature"] = checks.number("temperature", temperature, minimum=0.0)
        if checks.numbers("centre", centre).any():
            self._set("centre", centre)
        if checks.choice("shape", shape, SHAPES) == "flat":
            if width is not None or self.centre:
                raise ModelError("a flat lead has no width and no centre; give shape='lorentzian' or shape='chain'")
            return
        if width is None:
            raise ModelError(f"a lead of shape {shape!r} needs a width")
        if (checks.numbers("width", width) <= 0).any():
            raise ModelError(f"width must be positive, got {checks.shown(width)}")
        vars(self)["shape"] = shape
        self._set("width", width)


Bath: TypeAlias = Reservoir | Gain | Lead


def described(bath: Bath) -> str:
    """For a system's summary."""
    parts = [f"site{'s' * (np.size(bath.sites) > 1)} {abridged(np.atleast_1d(bath.sites), 'd')}"]
    if bath.modes is not None:
        parts.append(counted(mode_count(bath), "mode"))
    parts.append("a matrix of rates" if isinstance(bath.rate, np.ndarray) else f"rate {span(bath.rate)}")
    if isinstance(bath, Reservoir):
        parts.append(f"occupation {span(bath.occupation)}")
    if isinstance(bath, Lead):
        parts += [f"chemical potential {bath.chemical_potential:.6g}", f"temperature {bath.temperature:.6g}"]
        parts.append(bath.shape if bath.width is None else f"{bath.shape} of width {span(bath.width)}")
    return "; ".join(parts)
