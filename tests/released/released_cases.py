"""What a user of release 0.1.0 wrote. The stores identify these functions by their code, so they must not be edited."""

from functools import partial

import numpy as np
import scipy.sparse

import lindflow as lf

RING = np.array([[0, -0.5, -0.5j], [-0.5, 0.2, -0.5], [0.5j, -0.5, 0.1]])
BATHS = {"source": lf.Reservoir(0, 0.5, 1), "drain": lf.Reservoir([1, 2], [0.5, 0.1], 0)}
DEVICE = lf.System(RING, BATHS, [0.1, 0, 0.3], "fermion")
LOSS = lf.Reservoir(1, 0.25, 0)
WORKSPACE = RING.copy()
CALLS = []


def systems():
    return {
        "chain": lf.chain(5, J=[1, 1j, 2, 1], rate=(0.7, 0.4), dephasing=0.5, onsite=[0, 0.1, 0, -0.2, 0]),
        "dense": lf.System(RING, BATHS, [0.1, 0, 0.3], "fermion"),
        "sparse": lf.System(scipy.sparse.csr_array(RING), BATHS, 0.2),
    }


def plain(length, dephasing):
    CALLS.append((length, dephasing))
    state = lf.steady_state(lf.chain(length, dephasing=dephasing))
    return {"current": state.current("left"), "populations": state.populations, "coherence": state.spdm()[0, 1]}


def with_globals(dephasing, statistics):
    CALLS.append((dephasing, statistics))
    system = lf.System(DEVICE.hamiltonian, {**DEVICE.reservoirs, "loss": LOSS}, dephasing, statistics)
    return {"current": lf.steady_state(system).current("source")}


def with_arguments(systems, solve, name, end):
    CALLS.append((name, end))
    return {"population": solve(systems[name]).populations[end]}


def with_workspace(energy):
    CALLS.append((energy,))
    WORKSPACE[0, 0] = energy
    return {"current": lf.steady_state(lf.System(WORKSPACE, BATHS)).current("source")}


def with_objects(bath, rate):
    CALLS.append((bath, rate))
    if rate < 0:
        raise ValueError("a negative rate")
    return {"product": bath.rate * rate}


SWEEPS = {
    "plain": {"function": plain, "grid": {"length": [2, 3, 5], "dephasing": np.array([0.0, 0.5])}},
    "globals": {"function": with_globals, "grid": {"dephasing": [0.1, 1], "statistics": ["boson", "fermion"]}},
    "arguments": {
        "function": partial(with_arguments, systems(), lf.steady_state),
        "grid": {"name": ["chain", "dense", "sparse"], "end": range(-1, 1)},
    },
    "workspace": {"function": with_workspace, "grid": {"energy": [0.0, 0.5, 1.0, 1.5]}},
    "tagged": {"function": with_objects, "grid": {"bath": [LOSS, BATHS["source"]], "rate": [-1, 2]}, "tag": "run 3"},
}

COMMAND_LINE_SWEEPS = {
    "flags": "--over length=3,4 --over dephasing=0.01:1:3:log --rate 0.7 0.4 --disorder 2 --realisations 2",
    "ring": "ring.toml --over source.rate=0.1:1:2 --over statistics=boson,fermion --rtol 1e-9",
    "chain": "chain.toml --over J=1,2 --realisations 2 --seed 3 --occupation 2 0.5 --onsite onsite.txt",
    "sparse": "sparse.toml --over dephasing=0,0.5,1,2",
    "inline": "inline.toml --over onsite=0,1 --over out.occupation=0,0.5",
}

MODELS = ("ring", "chain", "sparse", "inline")

RESULTS = {
    "steady": "steady ring.toml",
    "evolve": "evolve chain.toml --time 2 --points 3",
    "spectrum": "spectrum sparse.toml",
    "distribution": "distribution inline.toml --points 5",
    "cumulants": "cumulants --length 4 --dephasing 1 --statistics fermion",
    "sweep": "sweep --over length=3,4 --dephasing 0.5 --disorder 1 --realisations 2",
}
