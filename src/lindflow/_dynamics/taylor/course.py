"""Step after step, with an account of the error."""

import math
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from lindflow._dynamics.taylor.form import Form, Point
from lindflow._dynamics.taylor.operators import OnVectors, on_matrices
from lindflow._dynamics.taylor.schedule import EvenSteps, Planner, Samples, Step
from lindflow._dynamics.taylor.series import Expander, Source
from lindflow._model.drives import Drive
from lindflow._types import EPS, Array

SHARE = 0.1  # of rtol, for the ends of the series; half as much is for the polynomials of the drive
_LONGEST_REACH, _SHORTEST_REACH = 8.0, 1.5
_TERMS = 40  # in a typical step


class Piece(NamedTuple):
    """The state on one step."""

    step: Step
    matrices: Array | None  # the coefficients of the powers of s; valid until the next step
    vectors: Array | None
    end: Point
    scales: tuple[float, float]  # half the largest entries so far, of the matrix and of the vectors
    error: float  # relative to those, if nothing amplifies it
    holds_times: bool = True  # otherwise it serves the integrals alone


def step_seconds(form: Form) -> float:
    entries, terms = sum(each.nnz for each in form.generators) / form.size, len(form.generators)
    each = 1e-9 * (2 * terms + min(entries, 10 + form.size * terms / 10))
    columns = form.size * form.has_matrix + 2 * len(form.weights)
    return _TERMS * (2e-5 + each * form.size * columns)


class Course:
    """The steps from 0 to `span`."""

    def __init__(self, form: Form, drive: Drive, span: float, rtol: float, budget: float) -> None:
        self.form, self.span, self.rtol = form, span, rtol
        samples = Samples.of(drive, span)
        self._rate = float(form.rates[0] + form.rates[1:] @ np.abs(samples.values).mean(axis=1))
        # Terms as large as exp(reach) cancel in a step, so many steps or many digits call for short ones.
        room = rtol / (EPS * (1 + self._rate * span))
        self.reach = min(_LONGEST_REACH, max(_SHORTEST_REACH, math.log(room + 1e-300) - 2))
        self.seconds = (self._rate * span / self.reach + len(drive.breaks) + 1) * step_seconds(form)
        numbers = form.size * (form.size * form.has_matrix + 4.0 * len(form.weights))
        self.memory = 8 * numbers * (_TERMS + 20 + 4 * len(form.generators))
        self._planner = Planner(drive, samples, span, form.rates, budget, rtol) if drive.matrices else None

    def steps(self, reach: float) -> Iterable[Step]:
        if self._planner is None:
            return EvenSteps(self.span, self._rate, reach)
        return self._planner.steps(reach, step_seconds(self.form))

    def other_steps(self, reach: float) -> Iterable[Step]:
        """Steps that differ from `steps(reach)`, even where that is a single one."""
        if self._planner is None:
            return EvenSteps(self.span, self._rate, 0.71 * min(reach, self._rate * self.span) or 1.0)
        return self._planner.steps(0.71 * reach, step_seconds(self.form), first=0.382 * self.span)


def _size(values: Array) -> float:
    """A stored entry may be the sum of two moments."""
    parts = values.view(float)
    return float(max(parts.max(), -parts.min())) / 2


class _Part:
    """The matrix or the vectors, on their way."""

    def __init__(self, expander: Expander, first: Array) -> None:
        self._expander, self.value, self.scale, self._error = expander, first, _size(first), 0.0

    def advance(self, step: Step, sources: list[Source], tolerance: float) -> Array:
        terms, norms, change, truncation = self._expander.expand(self.value, step, sources, tolerance, self.scale)
        if not self.scale:  # what starts from nothing may be back there at the end of the step
            self.scale = _size(np.tensordot(0.382 ** np.arange(len(terms)), terms, 1))
        self.value = np.add(terms[0], change, out=change)
        self.scale = max(self.scale, _size(self.value))
        cancellation = norms.sum() / (max(norms[0], float(np.linalg.norm(self.value)), self.scale) or 1.0)
        self._error += truncation + 2 * self.scale * (EPS * cancellation + step.misfit)
        return terms

    @property
    def error(self) -> float:
        return self._error / (self.scale or 1.0)


class Walker:
    """Holds the operators and the storage, for any number of walks."""

    def __init__(self, form: Form, seconds: float) -> None:
        self._form, self._seconds = form, seconds
        self._expanders: dict[tuple[bool, tuple[int, ...]], Expander] = {}

    def _part(self, first: Array | None, is_matrix: bool) -> _Part | None:
        if first is None:
            return None
        if (key := (is_matrix, first.shape)) not in self._expanders:
            form = self._form
            self._expanders[key] = (
                Expander(on_matrices(form.generators, first, self._seconds), form.matrix_rates, first, form.refill)
                if is_matrix
                else Expander(OnVectors(form.generators, first), form.vector_rates, first)
            )
        return _Part(self._expanders[key], first)

    def walk(self, start: Point, steps: Iterable[Step], tolerance: float, fed: bool = True) -> Iterator[Piece]:
        """`tolerance` is for each unit of time. Unless `fed`, the sources and the pump are left out."""
        form, matrix, vectors = self._form, self._part(start.matrix, True), self._part(start.vectors, False)
        for step in steps:
            allowed, matrices, columns = max(tolerance * step.length, EPS / 4), None, None
            if vectors is not None:
                columns = vectors.advance(step, [form.pump] * fed, allowed)
            if matrix is not None:
                sources = [form.source] * fed
                if columns is not None and form.network.is_dephased:
                    sources.append(form.scattered(columns[:, :, 0]))
                matrices = matrix.advance(step, sources, allowed)
            end = Point(*(None if part is None else part.value for part in (matrix, vectors)))
            scales = (matrix.scale if matrix else 0.0, vectors.scale if vectors else 0.0)
            error = (matrix.error if matrix else 0.0) + (vectors.error if vectors else 0.0)
            yield Piece(step, matrices, columns, end, scales, error)


class Steps:
    """One way along a course. It holds no function of the drive."""

    method = "taylor"

    def __init__(self, course: Course, is_twin: bool = False) -> None:
        self._form, self._seconds = course.form, course.seconds
        self._steps = (course.other_steps if is_twin else course.steps)(course.reach)
        self._tolerance = SHARE * course.rtol / (course.span or 1.0) * (1e-3 if course.form.growth else 1)
        self._twins = [Steps(course, True)] if course.form.growth * course.span > 1 and not is_twin else []

    def twins(self) -> list["Steps"]:
        """Other ways, where the errors must be measured."""
        return self._twins

    def pieces(self, start: Point, with_integrals: bool = False) -> Iterator[Piece]:
        return Walker(self._form, self._seconds).walk(start, self._steps, self._tolerance)
