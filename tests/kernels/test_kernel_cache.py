"""Each test runs a small package with lindflow's own compile.py and cache.py, whose sources it is free to change."""

import errno
import importlib
import os
import shutil
import subprocess
import sys
from pathlib import Path

import numba
import numpy as np
import pytest

from lindflow._kernels import cache, compile

CALLER = """
from {name}.compile import kernel
from {name}.deep.helper import factor

@kernel
def scaled(x):
    return factor() * x
"""
HELPER = """
from {name}.compile import inlined

@inlined
def factor():
    return {factor}
"""


class Package:
    name = "trial_kernels"

    def __init__(self, parent):
        self.folder = parent / self.name
        (self.folder / "deep").mkdir(parents=True)
        shutil.copy(cache.__file__, self.folder)
        source = Path(compile.__file__).read_text(encoding="utf-8").replace("lindflow._kernels", self.name)
        (self.folder / "compile.py").write_text(source, encoding="utf-8")
        (self.folder / "caller.py").write_text(CALLER.format(name=self.name))
        self.set_factor(2)

    def set_factor(self, factor):
        (self.folder / "deep" / "helper.py").write_text(HELPER.format(name=self.name, factor=factor))

    def forget(self):
        for name in [name for name in sys.modules if name.startswith(self.name)]:
            del sys.modules[name]

    def start(self):
        """The kernel as a new process would find it."""
        self.forget()
        self.is_cached = importlib.import_module(f"{self.name}.compile").is_cached
        return importlib.import_module(f"{self.name}.caller").scaled

    def files(self):
        return sorted((self.folder / "__pycache__").iterdir())


@pytest.fixture
def package(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    monkeypatch.setattr(numba.config, "CACHE_DIR", "")
    package = Package(tmp_path)
    yield package
    package.forget()


def test_code_is_reused_until_any_source_changes(package):
    scaled = package.start()
    assert not package.is_cached(scaled)
    assert (scaled(1.5), scaled(1j)) == (3, 2j)
    scaled = package.start()
    assert package.is_cached(scaled)
    assert (scaled(1j), scaled(1.5)) == (2j, 3)
    assert (len(scaled.stats.cache_hits), len(scaled.stats.cache_misses)) == (2, 0)
    package.set_factor(5)
    scaled = package.start()
    assert not package.is_cached(scaled)
    assert scaled(1.5) == 7.5
    assert len(package.files()) == 1


def test_processors_never_share_a_file(package, monkeypatch):
    scaled = package.start()
    scaled(1.5)
    (first,) = package.files()
    content = first.read_bytes()
    monkeypatch.setattr(type(scaled.targetctx.codegen()), "magic_tuple", lambda _: ("another", "processor", ""))
    scaled = package.start()
    assert not package.is_cached(scaled)
    assert scaled(1.5) == 3
    assert (len(package.files()), first.read_bytes()) == (2, content)


def test_a_damaged_file_is_replaced(package):
    package.start()(1.5)
    (file,) = package.files()
    file.write_bytes(file.read_bytes()[:-2000] + bytes(2000))
    for hits in (0, 1):
        scaled = package.start()
        assert (scaled(1.5), len(scaled.stats.cache_hits)) == (3, hits)


def test_a_full_disk_costs_only_the_cache(package, monkeypatch):
    def write_until_full(path, content):
        path.touch()
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(Path, "write_bytes", write_until_full)
    scaled = package.start()
    assert np.array_equal(scaled(np.ones(2)), [2, 2])
    assert package.is_cached(scaled)
    assert not package.files()


def test_kernels_run_where_no_folder_can_be_written(package, monkeypatch):
    def refuse(*_, **__):
        raise PermissionError

    monkeypatch.setattr(os, "makedirs", refuse)
    assert package.start()(1.5) == 3
    assert not package.is_cached(package.start())


def test_a_disabled_compiler_is_named():
    arguments = [sys.executable, "-m", "lindflow", "steady", "--length", "4", "--dephasing", "1", "--method", "network"]
    environment = os.environ | {"NUMBA_DISABLE_JIT": "1"}
    done = subprocess.run(arguments, env=environment, capture_output=True, text=True, timeout=120)
    assert done.returncode == 2
    assert "NUMBA_DISABLE_JIT is set" in done.stderr
