"""The public entry to gradients, and its result."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from types import MappingProxyType
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from lindflow._equation.estimates import UNDERFLOW
from lindflow._equation.parts import Part
from lindflow._equation.state import State, answers_of, require_state
from lindflow._errors import AccuracyError, ModelError, NotUniqueError
from lindflow._gradient.baths import Baths
from lindflow._gradient.bounded import Bounded
from lindflow._gradient.certified import Entries, Found, best_gradient, judged
from lindflow._gradient.question import Question
from lindflow._lazy import lazy
from lindflow._model import checks
from lindflow._model.links import Bond, located
from lindflow._model.network import Network
from lindflow._model.support import supported
from lindflow._steady.by_parts import Assembled
from lindflow._steady.certified import Certified
from lindflow._summary import Summarised, abridged
from lindflow._types import Array, Link, Matrix

_MOST_RESERVOIRS_SHOWN = 20


class Gradient(Summarised):
    """The derivatives of one number F by every parameter of a system, as `gradient` returns them."""

    def __init__(self, network: Network, subject: str, found: Found, baths: Baths) -> None:
        entries = found.entries
        self._network, self._subject, self._method = network, subject, found.method
        self._error = found.error / found.largest if found.largest else 0.0
        self._onsite, self._bonds, self._dephasing = entries.onsite.value, entries.bonds.value, entries.dephasing.value
        self._rate = baths.rates.by_name(entries.rates.value)
        self._occupation = baths.occupations.by_name(entries.occupations.value)

    @lazy
    def hamiltonian(self) -> Matrix:
        """The Hermitian G on H's bonds and diagonal for which dF = tr(G dH); dense or CSR, as `system.hamiltonian` is.

        So ∂F/∂H_jj = G_jj, and a real change of both H_ij and H_ji gives 2 Re G_ij.
        """
        import scipy.sparse

        network, bonds = self._network, self._bonds
        bonds = bonds.real if np.iscomplexobj(bonds) and not bonds.imag.any() else bonds
        if network.chain is network.source and len(bonds) == network.size - 1:
            return _tridiagonal(self._onsite, bonds)
        (starts, ends, _), sites = network.bonds, np.arange(network.size)
        values = np.concatenate([bonds.conj(), self._onsite, bonds])
        places = np.concatenate([ends, sites, starts]), np.concatenate([starts, sites, ends])
        matrix = scipy.sparse.coo_array((values, places), shape=(network.size,) * 2)
        return matrix.toarray() if isinstance(network.source, np.ndarray) else matrix.tocsr()

    @property
    def dephasing(self) -> Array:
        """∂F/∂κ_j, shape (L,). For a κ that all sites share, take the sum."""
        return self._dephasing

    @property
    def rate(self) -> Mapping[str, Any]:
        """∂F/∂γ by the reservoir's name, shaped as its rate was given. For a matrix Γ, dF = tr(G dΓ)."""
        return MappingProxyType(self._rate)

    @property
    def occupation(self) -> Mapping[str, Any]:
        """∂F/∂n̄ by the reservoir's name, shaped as its occupation was given. A `Gain` has none."""
        return MappingProxyType(self._occupation)

    @property
    def method(self) -> str:
        """The name of the solver that gave the derivatives."""
        return self._method

    @property
    def error(self) -> float:
        """The estimated error of any entry, as a share of the largest."""
        return self._error

    def _summary(self) -> tuple[str, list[tuple[str, str]]]:
        rows = [("on-site energy", abridged(self._onsite + 0.0)), ("dephasing", abridged(self._dephasing + 0.0))]
        if len(self._bonds):
            rows.insert(1, ("bonds", abridged(np.real_if_close(self._bonds) + 0.0)))
        for kind, values in (("rate", self._rate), ("occupation", self._occupation)):
            shown = list(values.items())[:_MOST_RESERVOIRS_SHOWN]
            rows += [(f"{kind} {name}", abridged(np.ravel(value) + 0.0)) for name, value in shown]
        rows.append(("method", f"{self._method}, estimated error {self._error:.0e}"))
        return f"Gradient of {self._subject}, {self._network.title}", rows


def _tridiagonal(diagonal: Array, upper: Array) -> Matrix:
    """Written straight into CSR, since SciPy's conversions would take longer than a uniform chain's whole gradient."""
    import scipy.sparse

    size, kind = len(diagonal), np.int32 if len(diagonal) < 2**29 else np.int64
    values, columns = np.empty(3 * size - 2, upper.dtype), np.empty(3 * size - 2, kind)
    values[::3], values[1::3], values[2::3] = diagonal, upper, upper.conj()
    sites, pointers = np.arange(size, dtype=kind), np.arange(-1, 3 * size, 3, dtype=kind)
    columns[::3], columns[1::3], columns[2::3] = sites, sites[1:], sites[:-1]
    pointers[0], pointers[-1] = 0, len(values)
    return scipy.sparse.csr_array((values, columns, pointers), shape=(size, size))


def gradient(state: State, current: Link | None = None, populations: ArrayLike | None = None) -> Gradient:
    """The derivatives of one current, or of `Σ w_j ⟨a†_j a_j⟩`, by every parameter, from one adjoint solve.

    Each is right to the state's `rtol`, relative to the largest of them.

    Args:
        state: From `steady_state`.
        current: A link, as for `state.current`: a reservoir's name, or a pair of sites.
        populations: In its place, the weights w: one number or one per site.

    Raises:
        NotUniqueError: If there are dark modes, since the least change of H may empty or fill them.
        AccuracyError: If `rtol` cannot be met.

    Examples:
        >>> found = lf.gradient(lf.steady_state(lf.chain(4, dephasing=1.0)), current="left")
        >>> found.dephasing
        array([-0.01, -0.02, -0.02, -0.01])
        >>> round(found.occupation["left"], 12)
        0.1
    """
    network = supported(require_state(state).system, "gradient")
    if state.time is not None:
        raise ModelError("gradient needs a state from lf.steady_state, and this one is from lf.evolve")
    if (current is None) == (populations is None):
        raise ModelError("say what to differentiate: either current=link or populations=weights")
    weights = None if populations is None else checks.one_or_each("populations", populations, network.size)
    bond = where if current is not None and isinstance(where := located(network, current), Bond) else None
    baths = Baths(state.system, current)
    subject = "the weighted populations" if current is None else f"the current {tuple(bond) if bond else current}"

    found: list[tuple[Part | None, Found]] = []
    failures: list[str] = []
    job = f"The gradient of {network.size:,} sites"
    with np.errstate(all="ignore"):  # overflow and NaN show in the error estimate
        for part, question in _questions(state, baths, weights, bond):
            rtol = question.problem.rtol
            if (best := best_gradient(question, baths, failures)) is None:
                raise AccuracyError(f"{job} cannot be found ({'; '.join(failures)}).")
            found.append((part, best))
        whole = found[0][1] if found[0][0] is None else _joined(network, found)
    if rtol * whole.largest < whole.error < 2 * UNDERFLOW * len(found):
        raise AccuracyError(f"{job} vanishes, or is too small for double precision.")
    if not whole.error <= rtol * whole.largest:
        raise AccuracyError(
            f"{job} cannot be found to rtol = {rtol:g} ({'; '.join(failures) or 'its parts cancel'}). "
            "Raise the rtol of lf.steady_state, or use fewer sites."
        )
    return Gradient(network, subject, whole, baths)


def _questions(
    state: State, baths: Baths, weights: Array | None, bond: Bond | None
) -> Iterator[tuple[Part | None, Question]]:
    """One for each connected part, which is None if it is the whole."""
    answers = answers_of(state)
    assert isinstance(answers, Assembled | Certified)
    if answers.dark_mode_count if isinstance(answers, Assembled) else answers.problem.anchor is not None:
        raise NotUniqueError(
            "This state has no gradient: it has dark modes, which the least change may fill or empty. Couple them "
            "with dephasing, disorder or another reservoir."
        )
    parts = [(None, answers)] if isinstance(answers, Certified) else list(zip(answers.parts, answers.solved))
    for part, solved in parts:
        question = Question(
            solved.problem, solved.solution, solved.method, baths.taps, tuple(baths.blocks), weights, bond
        )
        if part is None or len(parts) == 1:
            yield None, _simplified(question)
            continue
        inside = bond is not None and np.isin(bond, part.sites).all()
        own_bond = Bond(*np.searchsorted(part.sites, bond).tolist()) if bond is not None and inside else None
        own_weights = None if weights is None else weights[part.sites]
        yield part, _simplified(Question(*question[:3], *baths.within(part.sites), own_weights, own_bond))


def _simplified(question: Question) -> Question:
    """What vanishes is the current of no bath; and a bond of a chain carries that of the baths behind it."""
    network, taps, bond = question.network, question.taps, question.bond
    if (question.weights is not None and not question.weights.any()) or (bond and not network.element(*bond)):
        return question._replace(weights=None, bond=None)
    if bond is None or network.chain is None or question.blocks:
        return question
    start, end = network.chain.position[list(bond)]
    behind = (network.chain.position[taps.sites] - start) * (end - start) <= 0
    return question._replace(taps=taps._replace(counted=behind), bond=None)


def _joined(network: Network, found: list[tuple[Any, Found]]) -> Found:
    sizes = (network.size, network.bond_count, network.size)
    spread = [Bounded(np.zeros(size, kind), np.zeros(size)) for size, kind in zip(sizes, (float, complex, float))]
    rates, occupations = (kind * 0.0 for kind in found[0][1].entries[3:])
    owners = np.empty(network.size, int)
    for index, (part, _) in enumerate(found):
        owners[part.sites] = index
    for index, (part, own) in enumerate(found):
        for target, places, kind in zip(
            spread, (part.sites, owners[network.bonds[0]] == index, part.sites), own.entries
        ):
            target.value[places], target.error[places] = kind.value, kind.error
        rates, occupations = rates + own.entries.rates, occupations + own.entries.occupations
    methods = sorted({own.method for _, own in found})
    return judged(Entries(spread[0], spread[1], spread[2], rates, occupations), "+".join(methods))
