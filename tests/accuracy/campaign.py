"""Puts every check to seeded systems, and keeps the score.

To join, a feature adds a `@family` to families.py if it brings a new kind of system, and a `@check` to a module in
checks/ if it brings a new question. A new `method=` is found and checked without either.
"""

import importlib
import inspect
import math
import pkgutil
import re
import typing
import warnings
import zlib
from collections import Counter, defaultdict
from dataclasses import dataclass, field
from functools import cache

import numpy as np
from families import FAMILIES
from flint import acb, ctx
from references.balls import TooWide, wide
from references.many_body import Moments
from references.spdm import Equation

import lindflow as lf

ROUNDING = 2.0**-52
UNDERFLOW = 1e-280
NIL = 1e-80  # a ball cannot prove a zero, so a true value below this may stand for one
_PRECISIONS = (320, 640, 1280, 2560, 5120)
_CHECKS = {}


def check(share=1.0, when=lambda equation: equation.is_unique):
    """Registers `function(case)`, for this share of the systems whose `Equation` meets the condition."""

    def register(function):
        _CHECKS[function.__name__] = (function, share, when)
        return function

    return register


@cache
def checks():
    for module in pkgutil.iter_modules(importlib.import_module("checks").__path__):
        importlib.import_module(f"checks.{module.name}")
    return _CHECKS


def methods_of(function, *arguments):
    """The names that `method=` takes: from its `Literal`, or else from the error that an unknown name gives."""
    annotation = inspect.signature(function).parameters["method"].annotation
    if typing.get_origin(annotation) is typing.Literal:
        return list(typing.get_args(annotation))
    try:
        function(*arguments, method="?")
    except lf.ModelError as error:
        if names := re.findall(r"""['"](\w+)['"]""", str(error)):
            return list(dict.fromkeys(names))
    raise AssertionError(f"{function.__name__} does not name its methods")


@dataclass
class Score:
    """Of one function and method. `worst` is the largest error, as a share of the error allowed."""

    right: int = 0
    refused: Counter = field(default_factory=Counter)
    faults: list = field(default_factory=list)
    worst: float = 0.0


class Tally:
    def __init__(self):
        self.scores = defaultdict(Score)  # by (name, method)
        self.attributes = set()  # the public ones of every object that lindflow returned

    def add(self, other):
        self.attributes |= other.attributes
        for key, theirs in other.scores.items():
            ours = self.scores[key]
            ours.right, ours.worst = ours.right + theirs.right, max(ours.worst, theirs.worst)
            ours.refused += theirs.refused
            ours.faults += theirs.faults
        return self

    @property
    def faults(self):
        return [fault for score in self.scores.values() for fault in score.faults]


def _generator(*labels):
    return np.random.default_rng([zlib.crc32(str(label).encode()) for label in labels])


def _share_of_allowed(value, truth, allowed, zero_below):
    """Raises `TooWide` unless the balls decide whether the value is right."""
    if isinstance(truth, float) and math.isinf(truth):
        return 0.0 if value == truth else math.inf
    if not np.isfinite(value):
        return math.inf
    error = abs(acb(truth) - complex(value))
    if error.is_zero() or (value == 0 and error <= zero_below):
        return 0.0
    undecided_zero = value == 0 and not error > zero_below
    if error > allowed and not undecided_zero:
        return float(error) / float(allowed) if float(allowed) > 0 else math.inf
    if error <= allowed and error.rad() <= 1e-3 * allowed:
        return float(error / allowed)
    raise TooWide


class Case:
    """One system. A check draws its questions from `rng`, and calls `judge` on each."""

    def __init__(self, family, index):
        self.label, rng = (family, index), _generator(family, index)
        self.system = FAMILIES[family](rng)
        self.rtol = float(rng.choice([1e-8, 1e-11, 1e-5], p=[0.8, 0.1, 0.1]))
        self.equation = Equation(self.system)
        self.tally, self.rng, self._check, self._shared = Tally(), rng, "", {}

    def run(self, name):
        """The check starts again with more bits whenever a ball is too wide."""
        for bits in _PRECISIONS:
            self.tally, self.rng, self._check = Tally(), _generator(*self.label, name), name
            with ctx.workprec(bits):
                try:
                    checks()[name][0](self)
                except TooWide:
                    continue
            return self.tally
        self.fault(name, f"no verdict, since the reference is too wide at {bits} bits")
        return self.tally

    def _once(self, compute):
        if (key := (compute.__name__, ctx.prec)) not in self._shared:
            self._shared[key] = compute()
        return self._shared[key]

    @property
    def spdm(self):
        """The true steady state."""
        return self._once(self.equation.steady_spdm)

    @property
    def moments(self):
        """The true steady moments and counting statistics."""
        return self._once(lambda: Moments(self.equation, self.spdm))

    def steady_state(self):
        return self.ask("steady_state", lambda: lf.steady_state(self.system, rtol=self.rtol), "auto")

    def pick(self, options):
        return options[self.rng.integers(len(options))]

    def fault(self, name, what, method=""):
        where = f"{self._check} on {' '.join(map(str, self.label))}"
        self.tally.scores[name, method].faults.append(f"{name}{f' ({method})' * bool(method)}: {what} [{where}]")

    def ask(self, name, call, method=""):
        """The result of a call to lindflow, or None if it is refused or fails."""
        try:
            with ctx.workprec(53), warnings.catch_warnings():
                warnings.simplefilter("error")
                result = call()
        except lf.LindflowError as error:
            if isinstance(error, lf.NotUniqueError) and self.equation.is_unique:
                self.fault(name, "NotUniqueError, though the steady state is unique", method)
            else:
                self.tally.scores[name, method].refused[type(error).__name__] += 1
            return None
        except Exception as error:
            self.fault(name, repr(error), method)
            return None
        if type(result).__module__.startswith("lindflow"):
            self.tally.attributes |= {f"{type(result).__name__}.{each}" for each in dir(result) if each[0] != "_"}
            self.tally.scores[name, method].right += 1
        return result

    def record(self, name, share, what, method=""):
        """Scores an error that is this share of what is allowed."""
        score = self.tally.scores[name, method]
        score.worst = max(score.worst, share)
        if share <= 1:
            score.right += 1
        else:
            self.fault(name, f"{what}, {share:.2g} times the error allowed", method)

    def judge(self, name, call, truth, scale=None, *, atol=UNDERFLOW, zero_below=0.0, method="", note=""):
        """Asks, scores and returns the answer, which may err by `rtol × scale + atol`.

        The scale is by default the truth itself. An answer of exactly 0 is also right below `zero_below`.
        """
        if (answer := self.ask(name, call, method)) is None:
            return None
        truth = np.array(truth, object)
        if np.shape(answer) != truth.shape:
            self.fault(name, f"the shape {np.shape(answer)}, for {truth.shape}", method)
            return None
        worst, what = 0.0, ""
        for value, true, size, extra, zero in np.broadcast(
            answer, truth, truth if scale is None else scale, atol, zero_below
        ):
            allowed = abs(wide(size)) * self.rtol + abs(wide(extra))
            if (share := _share_of_allowed(value, true, allowed, abs(wide(zero)))) > worst:
                worst, what = share, f"{note} {value} for {np.real_if_close(complex(true), 1e-300)}".strip()
        self.record(name, worst, what, method)
        return answer

    def judge_claim(self, name, claimed, errors, method=""):
        """An estimate must lie between the true errors, less a few units of rounding, and `rtol`."""
        true = max(map(float, errors))
        share = max(true / (claimed + 4 * ROUNDING), claimed / self.rtol) if claimed >= 0 else math.inf
        self.record(name, share, f"claims {claimed:.2g} at rtol = {self.rtol:g}, and errs by {true:.2g}", method)


def examine(family, index, only=(), thinning=1.0):
    """The tally of one system: under the named checks, or else under all whose turn it is.

    `thinning` scales every check's share of the systems.
    """
    case, tally = Case(family, index), Tally()
    for name, (_, share, applies) in checks().items():
        is_due = name in only if only else _generator(name, family, index).random() < share * thinning
        if is_due and applies(case.equation):
            tally.add(case.run(name))
    return tally
