"""Machine code on disk: one file for each kernel, signature and processor.

Numba's own cache looks only at a kernel's file, though the code holds its helpers too. It also numbers its files in a
shared index, so that two processes can store one's code under the other's key. Here a file's name is its key.
"""

import hashlib
import os
import pickle
import sys
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import numba
from numba.core.caching import CompileResultCacheImpl, NullCache
from numba.core.runtime import rtsys
from numba.core.serialize import dumps

from lindflow._lazy import lazy


def _digest(*parts: object) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:16]


@cache
def _sources(path: Path) -> str:
    """Of a file, or of all below a folder."""
    digest = hashlib.sha256()
    for file in sorted(path.rglob("*.py")) or [path]:
        with suppress(OSError):  # such as an editor's dangling link
            digest.update(file.relative_to(path).as_posix().encode() + b"\0" + file.read_bytes())
    return digest.hexdigest()


class KernelCache(NullCache):  # type: ignore[misc]
    """Takes the place of a dispatcher's cache. Whatever goes wrong with the disk costs a compilation, and no more."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._function = function
        file = Path(function.__code__.co_filename)
        self._name = f"{file.stem}-{function.__name__}"
        # Read now, since the files may be upgraded while this process still holds the old ones.
        sources = _digest(_sources(Path(__file__).parent), _sources(file), numba.__version__)
        self._current = f"{self._name}.{sources}"

    @lazy
    def _format(self) -> Any:
        """Numba's choice of a folder, and its way to pack code. None if no folder can be written."""
        try:
            return CompileResultCacheImpl(self._function)
        except RuntimeError:
            return None

    @property
    def cache_path(self) -> str | None:
        return self._format and self._format.locator.get_cache_path()

    def _prefix(self, codegen: Any) -> str:
        options = (numba.config.BOUNDSCHECK, repr(numba.config.OPT), self._function.__code__.co_firstlineno)
        return f"{self._current}.{_digest(codegen.magic_tuple(), sys.implementation.cache_tag, options)}"

    def _path(self, signature: Any, codegen: Any) -> Path:
        return Path(self.cache_path or "", f"{self._prefix(codegen)}.{_digest(str(signature))}.nbc")

    def _files(self) -> list[str]:
        with suppress(OSError):
            if self.cache_path:
                return [name for name in os.listdir(self.cache_path) if name.startswith(f"{self._name}.")]
        return []

    def has_code(self, codegen: Any) -> bool:
        prefix = self._prefix(codegen)
        return any(name.startswith(prefix) and name.endswith(".nbc") for name in self._files())

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        if not self.cache_path:
            return None
        try:
            content = self._path(sig, target_context.codegen()).read_bytes()
        except OSError:
            return None
        if content[:32] != hashlib.sha256(content[32:]).digest():  # damaged machine code would crash the process
            return None
        try:
            stored_signature, packed = pickle.loads(content[32:])
        except (ImportError, AttributeError):  # it names a class that has moved since
            return None
        # Numba's own cache would first import its whole compiler, and SciPy. Finished code needs only the allocator.
        rtsys.initialize(target_context)
        return self._format.rebuild(target_context, packed) if stored_signature == sig else None

    def save_overload(self, sig: Any, cres: Any) -> None:
        if not (self.cache_path and self._format.check_cachable(cres)):
            return
        path, content = self._path(sig, cres.codegen), dumps((sig, self._format.reduce(cres)))
        for name in self._files():
            if not name.startswith(self._current):
                _remove(path.with_name(name))
        temporary = path.with_suffix(f".{os.urandom(6).hex()}")
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            temporary.write_bytes(hashlib.sha256(content).digest() + content)
            temporary.replace(path)
        except OSError:
            _remove(temporary)


def _remove(path: Path) -> None:
    with suppress(OSError):
        path.unlink()
