"""The methods of `steady_state`, one file each."""

from lindflow._equation.methods import Chooser
from lindflow._steady.methods import closed_form, general, modes, network, precise, residues
from lindflow._steady.solution import Problem, Solution

CHOOSER: Chooser[Problem, Solution] = Chooser(
    (closed_form, modes, network, residues, general, precise),
    "Use fewer sites. Long chains and strips are cheap if every site dephases, and not too weakly.",
)
