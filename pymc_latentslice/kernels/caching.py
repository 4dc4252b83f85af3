"""Keeping compiled code on disk for just as long as its source is unchanged.

Numba looks only at the file of the function that it caches, and would miss a change to a callee.
"""

import ast
import contextlib
import functools
import hashlib
import os
import uuid
from pathlib import Path
from typing import Any

import numba
import pytensor
from numba.core import caching

_ROOT = Path(__file__).parents[2]
_PACKAGE = __name__.partition(".")[0]


def source_key(file: str) -> str:
    """A digest of a module, and of all the modules of this package that it imports, in turn."""
    digests: dict[Path, bytes] = {}
    unread = [Path(file)]
    while unread:
        if (path := unread.pop()) not in digests:
            digests[path], imported = _read(path)
            unread += imported
    return hashlib.sha256(b"".join(sorted(digests.values()))).hexdigest()


@functools.cache
def _read(path: Path) -> tuple[bytes, list[Path]]:
    try:
        source = path.read_bytes()
    except OSError:  # a frozen application: nothing cached can be trusted
        return uuid.uuid4().bytes, []
    names = []
    for node in ast.parse(source).body:
        if isinstance(node, ast.Import):
            names += [alias.name for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            names += [f"{node.module}", *(f"{node.module}.{alias.name}" for alias in node.names)]
    ours = [name.split(".") for name in names if name.startswith(f"{_PACKAGE}.")]
    files = [_ROOT.joinpath(*parts).with_suffix(".py") for parts in ours]
    return hashlib.sha256(source).digest(), [file for file in files if file.is_file()]


class _BesidePyTensor(caching.UserWideCacheLocator):
    """On a cluster, PyTensor's compile folder may be the only one that can be written."""

    def get_cache_path(self) -> str:
        subfolder = self.get_suitable_cache_subpath(self._py_file)
        return os.path.join(pytensor.config.base_compiledir, _PACKAGE, subfolder)


class _Files(caching.CompileResultCacheImpl):
    _locator_classes = (*caching.CacheImpl._locator_classes, _BesidePyTensor)

    def get_filename_base(self, fullname: str, abiflags: str) -> str:
        return super().get_filename_base(f"{fullname}-{numba.__version__}", abiflags)


class _Cache(caching.FunctionCache):
    _impl_class = _Files

    def __init__(self, function: Any) -> None:
        super().__init__(function)
        self._cache_file._source_stamp = source_key(function.__code__.co_filename)

    def save_overload(self, signature: Any, compiled: Any) -> None:
        with contextlib.suppress(OSError):  # a full disk costs only the next wait
            super().save_overload(signature, compiled)


def keep_on_disk(dispatcher: Any) -> None:
    """Cache what `dispatcher` compiles, if any folder can be written."""
    with contextlib.suppress(RuntimeError):
        dispatcher._cache = _Cache(dispatcher.py_func)
