"""A disk cache for compiled kernels that never hands out wrong code.

numba's own cache keeps an index that points to numbered files, and writes the index first. If the
second write fails, the index points to an older release's code. It also misses a change to a helper
in another file, and raises on a damaged file.

Here there is no index. Each compiled function has one file, whose name is a hash of all that
decides its machine code, and whose contents begin with a checksum. A file that is missing, damaged
or meant for other code costs one compilation, and is then replaced.
"""

import contextlib
import functools
import hashlib
import pickle
import re
import sys
import uuid
from collections.abc import Callable
from pathlib import Path
from typing import Any

import llvmlite
import numba
import numpy as np
from numba.core.caching import FunctionCache
from numba.core.serialize import dumps

_FOLDER = Path(__file__).parent
_SIBLING = re.compile(r"^from \.(\w+) import ", re.MULTILINE)
_TOOLS = sys.version, numba.__version__, llvmlite.__version__, np.__version__
# Code with bounds checks is slower, and must never stand in for code without, nor the reverse.
_IS_CHECKED = bool(numba.config.BOUNDSCHECK)
_CHECKSUM_BYTES = 32


@functools.cache
def source_hash(module: str) -> str:
    """A hash of a kernel module and of every sibling that it imports, however indirectly.

    Call it while the module is imported. Later, an upgrade may have replaced the files under a
    running process, whose old code would then be stored as the new one.
    """
    source = (_FOLDER / f"{module}.py").read_text(encoding="utf-8")
    siblings = "".join(source_hash(name) for name in _SIBLING.findall(source))
    return hashlib.sha256((source + siblings).encode()).hexdigest()


def module_of(function: Callable[..., Any]) -> str:
    return function.__module__.rpartition(".")[2]


class KernelCache(FunctionCache):
    """numba's cache of one function, on our files. numba still picks the folder."""

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        module = module_of(function)
        name = f"{module}.{function.__name__}"
        self._cache_file = _Files(Path(self._cache_path), name, source_hash(module))

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        with contextlib.suppress(OSError):
            return super().load_overload(sig, target_context)

    def save_overload(self, sig: Any, data: Any) -> None:
        with contextlib.suppress(OSError):  # A full disk costs only the next compilation.
            super().save_overload(sig, data)


class _Files:
    """The files of one function. numba's `key` holds the argument types and the processor."""

    def __init__(self, folder: Path, name: str, source: str) -> None:
        self._folder, self._name = folder, name
        self._prefix = f"{name}-{source[:16]}-"

    def _path(self, key: Any) -> Path:
        variant = hashlib.sha256(repr((key, _TOOLS, _IS_CHECKED)).encode()).hexdigest()[:16]
        return self._folder / f"{self._prefix}{variant}.nbc"

    def load(self, key: Any) -> Any:
        path = self._path(key)
        stored = path.read_bytes()
        checksum, contents = stored[:_CHECKSUM_BYTES], stored[_CHECKSUM_BYTES:]
        if checksum != _checksum(path, contents):
            return None
        stored_key, data = pickle.loads(contents)
        return data if stored_key == key else None

    def save(self, key: Any, data: Any) -> None:
        self._remove(keep_current=True)
        path, contents = self._path(key), dumps((key, data))
        draft = path.with_suffix(f".{uuid.uuid4().hex[:16]}.tmp")
        try:
            draft.write_bytes(_checksum(path, contents) + contents)
            draft.replace(path)
        finally:
            draft.unlink(missing_ok=True)

    def flush(self) -> None:
        self._remove(keep_current=False)

    def _remove(self, *, keep_current: bool) -> None:
        """Delete this function's files, so that those of older sources do not pile up."""
        for path in self._folder.glob(f"{self._name}-*.nb[ci]"):
            if not (keep_current and path.name.startswith(self._prefix)):
                with contextlib.suppress(OSError):
                    path.unlink()


def _checksum(path: Path, contents: bytes) -> bytes:
    """It covers the file's name too, so the contents cannot pass for those of another file."""
    return hashlib.sha256(path.name.encode() + contents).digest()
