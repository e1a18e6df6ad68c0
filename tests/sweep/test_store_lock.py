import errno
import os
import signal
import subprocess
import sys
from types import SimpleNamespace

import pytest

import lindflow as lf
from lindflow._sweep import lock

HOLDER = """if True:
    import os, pathlib, sys
    from lindflow._sweep.lock import exclusive
    with exclusive(path := pathlib.Path(sys.argv[1])):
        path.read_bytes()  # closes another handle on the file
        if os.fork() == 0:
            print(os.getpid(), flush=True)
        sys.stdin.read()
"""


def sweep(store):
    return lf.sweep(lambda x: x, {"x": [1]}, store=store).result.item()


@pytest.mark.skipif(sys.platform == "win32", reason="needs fork")
def test_the_lock_lasts_as_long_as_the_driver_and_not_its_workers(tmp_path):
    arguments = [sys.executable, "-c", HOLDER, tmp_path / "store"]
    with subprocess.Popen(arguments, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as driver:
        worker = int(driver.stdout.readline())
        with pytest.raises(lf.ModelError, match="in use"):
            sweep(tmp_path / "store")
        driver.kill()
        driver.wait()
        assert sweep(tmp_path / "store") == 1
        os.kill(worker, signal.SIGKILL)  # raises unless it lived all along


def test_windows_locks_a_byte_beyond_the_content(tmp_path, monkeypatch):
    locked = set()

    def locking(descriptor, mode, length):
        byte = os.lseek(descriptor, 0, os.SEEK_CUR)
        assert byte > 10**9
        if mode == "lock" and byte in locked:
            raise PermissionError
        (locked.add if mode == "lock" else locked.discard)(byte)

    monkeypatch.setitem(sys.modules, "msvcrt", SimpleNamespace(locking=locking, LK_NBLCK="lock", LK_UNLCK="unlock"))
    monkeypatch.setattr(lock, "sys", SimpleNamespace(platform="win32"))
    assert sweep(tmp_path / "store") == sweep(tmp_path / "store") == 1
    with lock.exclusive(tmp_path / "store"):
        monkeypatch.setattr(lock, "_held", {})  # as in another process
        with pytest.raises(lf.ModelError, match="in use"):
            sweep(tmp_path / "store")


def test_without_locks_a_process_still_keeps_itself_out(tmp_path, monkeypatch):
    def unsupported(*_):
        raise OSError(errno.ENOLCK, "No locks available")

    monkeypatch.setattr(lock, "_set_lock", unsupported)
    with lock.exclusive(tmp_path / "store"), pytest.raises(lf.ModelError, match="in use"):
        sweep(tmp_path / "store")
    assert sweep(tmp_path / "store") == 1


def test_a_full_disk_is_named_and_frees_the_store(tmp_path, monkeypatch):
    def full(_):
        raise OSError(errno.ENOSPC, "No space left on device")

    with monkeypatch.context() as disk:
        disk.setattr(os, "fsync", full)
        with pytest.raises(lf.ModelError, match="cannot be written: No space"):
            sweep(tmp_path / "store")
    assert sweep(tmp_path / "store") == 1
