"""Libraries whose limit holds for one thread are stood in for, since NumPy's wheels bring none on most machines."""

import ctypes
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import pytest
import scipy.linalg  # noqa: F401  (loaded before the platform is feigned)
import threadpoolctl

from lindflow._kernels import blas
from lindflow._kernels.threads import in_parallel, thread_limit
from lindflow._progress import interruptible


class PerThread(threading.local):
    user_api, threading_layer, count = "blas", "openmp", 8

    def __init__(self, internal_api):
        self.internal_api = internal_api

    def get_num_threads(self):
        return self.count

    def set_num_threads(self, count):
        self.count = count


@pytest.fixture(params=["mkl", "openblas", "accelerate"])
def threads_now(request, monkeypatch):
    library, controller = PerThread(request.param), threadpoolctl.ThreadpoolController()
    controller.lib_controllers = [] if request.param == "accelerate" else [library]
    monkeypatch.setattr(
        threadpoolctl.ThreadpoolController, "__init__", lambda self: vars(self).update(vars(controller))
    )
    framework = SimpleNamespace(
        BLASGetThreading=lambda: int(library.count == 1),
        BLASSetThreading=lambda single: library.set_num_threads(1 if single else 8),
    )
    with monkeypatch.context() as system:
        system.setattr(sys, "platform", "darwin" if request.param == "accelerate" else "linux")
        system.setattr(ctypes, "CDLL", lambda path: framework)
        libraries = blas._libraries.__wrapped__()
    monkeypatch.setattr(blas, "_libraries", lambda: libraries)
    return lambda _=None: library.count


def test_the_limit_follows_the_work_to_other_threads(threads_now):
    token = thread_limit.set(2)
    try:
        with blas.blas_threads(1):
            assert threads_now() == interruptible(threads_now, range(5000)) == 1
            assert set(in_parallel(threads_now, range(9), "")) == {1}
        assert {threads_now(), *in_parallel(threads_now, range(9), "")} == {8}
    finally:
        thread_limit.reset(token)


def test_each_thread_gets_its_own_limit_back(threads_now):
    first, second = blas.blas_threads(1), blas.blas_threads(1)
    with ThreadPoolExecutor(1) as other:
        first.__enter__()
        other.submit(second.__enter__).result()
        first.__exit__(None, None, None)
        assert (threads_now(), other.submit(threads_now).result()) == (8, 1)
        other.submit(second.__exit__, None, None, None).result()
        assert other.submit(threads_now).result() == 8
