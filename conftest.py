"""Gives the examples in docstrings the names that the manual uses."""

import numpy as np
import pytest

import lindflow as lf


@pytest.fixture(autouse=True)
def _doctest_names(doctest_namespace):
    doctest_namespace.update(lf=lf, np=np)
