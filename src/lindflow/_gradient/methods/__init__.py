"""The adjoint of each method of `steady_state`. Each gives better and better derivatives for as long as it can."""

from collections.abc import Iterator

from lindflow._equation.methods import Chooser
from lindflow._gradient.methods import closed_form, general, modes, network, precise, residues
from lindflow._gradient.question import Derivatives, Question
from lindflow._steady.methods import CHOOSER as _STEADY

CHOOSER: Chooser[Question, Iterator[Derivatives]] = Chooser(
    (closed_form, modes, network, residues, general, precise), _STEADY.advice
)
