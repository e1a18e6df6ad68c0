"""What all tests share, the examples in docstrings included."""

import numpy as np
import pytest

import lindflow as lf


@pytest.fixture(autouse=True)
def _doctest_names(doctest_namespace):
    doctest_namespace.update(lf=lf, np=np)


@pytest.fixture(autouse=True)
def _always_compile(monkeypatch):
    """So that the choice of a method does not depend on which tests ran before."""
    monkeypatch.setattr("lindflow._kernels.warmth._allowance", -1.0)
