"""A model's classes may gain arguments and move, and the stores that name them stay valid."""

import dataclasses
import inspect

import numpy as np
import pytest
import scipy.sparse

import lindflow as lf
from lindflow._sweep import identity
from lindflow._sweep.identity import essentials, fingerprint


@dataclasses.dataclass(frozen=True)
class Reservoir:
    """As a later release might define it."""

    __module__ = "lindflow._elsewhere"
    sites: int
    rate: float
    occupation: float
    colour: object = None
    shift: object = 0.0
    shape: str = "flat"


class System(lf.System):
    def __init__(self, H, reservoirs=None, dephasing=0.0, statistics="boson", *, field=None, friction=0.0):
        super().__init__(H, reservoirs, dephasing, statistics)
        self.field, self.friction = field, np.full(self.size, friction)


@pytest.mark.parametrize("setting", [{"colour": 0}, {"colour": np.eye(2)}, {"shift": (0.0, 1.0)}, {"shape": "round"}])
def test_a_new_field_of_a_reservoir_counts_only_when_set(setting):
    released = fingerprint(lf.Reservoir(0, 0.5, 1))
    assert fingerprint(Reservoir(0, 0.5, 1.0)) == fingerprint(Reservoir(0, 0.5, 1.0, shift=(0.0, 0.0))) == released
    assert fingerprint(Reservoir(0, 0.5, 1.0, **setting)) != released


@pytest.mark.parametrize("setting", [{"field": [0, 1j]}, {"field": scipy.sparse.eye_array(2)}, {"friction": 0.1}])
def test_a_new_term_of_a_system_counts_only_when_set(setting, monkeypatch):
    released = fingerprint(lf.System(np.eye(2)))
    monkeypatch.setattr(identity, "System", System)
    for absent in (None, np.zeros(2), scipy.sparse.csr_array((2, 2))):
        assert fingerprint(System(np.eye(2), field=absent)) == released
    assert fingerprint(System(np.eye(2), **setting)) != released


def test_a_new_key_of_a_description_counts_only_when_set(monkeypatch):
    monkeypatch.setattr(identity, "System", System)
    monkeypatch.setattr(identity, "Reservoir", Reservoir)
    released = {"chain": {"length": 3}, "dephasing": 0.0, "reservoirs": {"left": {}}}
    silent = {"leads": {}, "field": None, "friction": 0.0, "reservoirs": {"left": {"colour": None, "shift": 0}}}
    assert essentials(released | silent) == released
    for said in ({"friction": 1}, {"unheard_of": 0}, {"reservoirs": {"left": {"shift": 2}}}):
        assert essentials(released | said) == released | said


def test_every_argument_of_a_model_can_be_read_back():
    """Fingerprints rely on it."""
    classes = [kind for name in lf.__all__ if dataclasses.is_dataclass(kind := getattr(lf, name))]
    for kind in (lf.System, *classes):
        attributes = {"H", *dir(kind), *getattr(kind, "__dataclass_fields__", ())}
        assert inspect.signature(kind).parameters.keys() <= attributes
