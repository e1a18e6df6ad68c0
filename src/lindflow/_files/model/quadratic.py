"""The pump and the pairing of a model file, and the terms that it gives once for every bond."""

from typing import Any

import numpy as np

from lindflow._errors import ModelError
from lindflow._files.model.geometries import Body
from lindflow._files.model.values import Description
from lindflow._model import checks
from lindflow._model.matrices import is_sparse, pairing_matrix
from lindflow._model.system import System, network_of
from lindflow._types import Array, Sparse


def _bonds(body: Body, key: str, sites: Array) -> tuple[Array, Array]:
    """The ends i < j of the bonds of H among these sites, as places in their list."""
    starts, ends, _ = network_of(System(body.hamiltonian)).bonds
    places = np.full(body.layout.size, -1)
    places[sites] = np.arange(len(sites))
    inside = (places[starts] >= 0) & (places[ends] >= 0)
    if not inside.any():
        raise ModelError(f"{key} acts on the bonds of H, and there are none among the sites")
    return places[starts[inside]], places[ends[inside]]


def bond_modes(body: Body, coefficients: Any, sites: Any) -> Sparse:
    """One mode u a_i + v a_j for each bond."""
    import scipy.sparse

    pair = checks.numbers("bond_mode", coefficients, allow_complex=True)
    if pair.shape != (2,):
        raise ModelError(f"bond_mode must be two numbers [u, v], for u a_i + v a_j; got {checks.shown(coefficients)}")
    listed = np.array(checks.site_indices("sites", sites, body.layout.size))
    columns = np.column_stack(_bonds(body, "bond_mode", listed))
    entries = np.tile(pair, len(columns)), (np.repeat(np.arange(len(columns)), 2), columns.ravel())
    return scipy.sparse.csr_array(entries, shape=(len(columns), len(listed)))


def _pump(description: Description, size: int) -> Any:
    if "pump" not in description:
        raise ModelError("pump_sites says where the pump acts, so it needs pump = ...")
    sites, pump = checks.site_indices("pump_sites", description["pump_sites"], size), np.zeros(size, complex)
    np.add.at(pump, sites, checks.one_or_each("pump", description["pump"], len(sites), allow_complex=True))
    return pump


def _pairing(description: Description, body: Body) -> Any:
    import scipy.sparse

    size, statistics, pairing = body.layout.size, description.get("statistics", "boson"), description.get("pairing")
    if (
        pairing is not None
        and not is_sparse(pairing)
        and checks.numbers("pairing", pairing, allow_complex=True).ndim < 2
    ):
        if statistics == "fermion":
            raise ModelError("two fermions cannot pair on one site; give bond_pairing, or a matrix as pairing")
        pairing = scipy.sparse.diags_array(checks.one_or_each("pairing", pairing, size, allow_complex=True))
    if "bond_pairing" not in description:
        return pairing
    starts, ends = _bonds(body, "bond_pairing", np.arange(size))
    values = checks.one_or_each("bond_pairing", description["bond_pairing"], len(starts), "bond", allow_complex=True)
    upper = scipy.sparse.csr_array((values, (starts, ends)), shape=(size, size))
    on_bonds = upper - upper.T if statistics == "fermion" else upper + upper.T
    return on_bonds if pairing is None else on_bonds + pairing_matrix(pairing, size, statistics)


def build(description: Description, body: Body) -> dict[str, Any]:
    """The arguments of `System` that are not passed on as they are written."""
    found = {"pump": _pump(description, body.layout.size)} if "pump_sites" in description else {}
    if description.keys() & {"pairing", "bond_pairing"}:
        found["pairing"] = _pairing(description, body)
    return found
