"""Kwant's side of `leads.py`, for an interpreter of its own: `python kwant_peer.py QUESTION.npz ANSWER.npz`."""

import sys
import time
import warnings

import numpy as np

with warnings.catch_warnings():
    warnings.simplefilter("ignore")
    import kwant


def finalised(onsite):
    lattice = kwant.lattice.square(norbs=1)
    sample, lead = kwant.Builder(), kwant.Builder(kwant.TranslationalSymmetry((-1, 0)))
    for (x, y), energy in np.ndenumerate(onsite):
        sample[lattice(x, y)] = energy
    lead[(lattice(0, y) for y in range(onsite.shape[1]))] = 0.0
    sample[lattice.neighbors()] = lead[lattice.neighbors()] = -0.5
    sample.attach_lead(lead)
    sample.attach_lead(lead.reversed())
    return sample.finalized()


if __name__ == "__main__":
    question = np.load(sys.argv[1])
    system = finalised(question["onsite"])
    start = time.perf_counter()
    found = [
        kwant.smatrix(system, energy, out_leads=[1], in_leads=[0], check_hermiticity=False).transmission(1, 0)
        for energy in question["energies"]
    ]
    seconds = time.perf_counter() - start
    solver = "MUMPS" if "mumps" in kwant.solvers.default.smodule.__name__ else "no MUMPS"
    np.savez(sys.argv[2], seconds=seconds, found=found, name=f"Kwant {kwant.__version__} ({solver})")
