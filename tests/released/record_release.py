"""Writes `stored/`. It was run once, with release 0.1.0 on the path; a later release records into a folder of its own.

PYTHONPATH=<a checkout of the release>/src python tests/released/record_release.py FOLDER
"""

import json
import os
import pickle
import sys
import warnings
from pathlib import Path

import released_cases as cases
import released_interface as interface

import lindflow as lf

_PROTOCOLS = ("__len__", "__getitem__", "__iter__")


def public_names(owner):
    return getattr(owner, "__all__", None) or [name for name in dir(owner) if name[0] != "_" or name in _PROTOCOLS]


def write_json(name, rows):
    lines = (f" {json.dumps(key)}: {json.dumps(value)}" for key, value in rows.items())
    Path(name).write_text("{\n" + ",\n".join(lines) + "\n}\n")


def contents(system):
    matrix = system.hamiltonian
    matrix = matrix.toarray() if hasattr(matrix, "toarray") else matrix
    state = lf.steady_state(system)
    return {
        "real": matrix.real.tolist(),
        "imag": matrix.imag.tolist(),
        "reservoirs": {name: [bath.sites, bath.rate, bath.occupation] for name, bath in system.reservoirs.items()},
        "dephasing": system.dephasing.tolist(),
        "statistics": system.statistics,
        "populations": state.populations.tolist(),
    }


def main():
    os.chdir(sys.argv[1])
    described = {
        f"{label}:{name}": interface.describe(owner, name)
        for label, owner in interface.owners().items()
        for name in public_names(owner)
    }
    write_json("signatures.json", described)
    options = interface.commands().items()
    write_json("options.json", {f"{name}:{flag}": each for name, flags in options for flag, each in flags.items()})
    systems = {f"{name}.toml": contents(lf.load(f"{name}.toml")) for name in cases.MODELS}
    for name, system in cases.systems().items():
        fresh = pickle.dumps(system)
        systems[f"{name}.pickle"] = contents(system)
        lf.evolve(system, [1.0])
        Path(f"{name}.pickle").write_bytes(pickle.dumps({"fresh": fresh, "used": pickle.dumps(system)}))
    write_json("systems.json", systems)
    for name, line in cases.RESULTS.items():
        for suffix in ("json", "csv", "nc"):
            interface.run_command(f"{line} --out result_{name}.{suffix}")
    warnings.simplefilter("ignore", UserWarning)
    for name, arguments in cases.SWEEPS.items():
        lf.sweep(**arguments, store=f"python_{name}.jsonl")
    for name, line in cases.COMMAND_LINE_SWEEPS.items():
        interface.run_command(f"sweep {line} --store shell_{name}.jsonl")


if __name__ == "__main__":
    main()
