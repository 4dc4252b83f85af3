"""Caching compiled code on disk for as long as its source is unchanged.

Numba looks only at the file of the function that it caches, and would miss a change to a callee.
"""

import contextlib
import glob
import hashlib
import os
import pickle
import sys
import uuid
from pathlib import Path
from typing import Any

import numba
import pytensor
from numba.core import caching, serialize

from pymc_latentslice.jit.sources import source_key

_PACKAGE = __name__.partition(".")[0]


class _BesidePyTensor(caching.UserWideCacheLocator):
    """On a cluster, PyTensor's compile folder may be the only one that can be written."""

    def get_cache_path(self) -> str:
        subfolder = self.get_suitable_cache_subpath(self._py_file)
        return os.path.join(pytensor.config.base_compiledir, _PACKAGE, subfolder)


class _Locating(caching.CompileResultCacheImpl):
    _locator_classes = (*caching.CacheImpl._locator_classes, _BesidePyTensor)


class _Files:
    """A cache with one file per signature, whose name encodes everything that it depends on.

    Numba's own index of files cannot be read once a type in it is renamed, and mixes up the
    signatures that two processes save at once.
    """

    def __init__(self, folder: str, function: Any) -> None:
        source, python = Path(function.__code__.co_filename), sys.implementation.cache_tag
        self._folder, self._source = Path(folder), source_key(str(source))[:16]
        self._name = f"{source.stem}.{function.__name__}-{python}-{numba.__version__}"

    def _path(self, key: Any) -> Path:
        digest = hashlib.sha256(repr(key).encode()).hexdigest()[:16]
        return self._folder / f"{self._name}-{self._source}-{digest}.nbc"

    def load(self, key: Any) -> Any:
        try:
            return pickle.loads(self._path(key).read_bytes())
        # The file is missing, truncated or refers to a type that is gone, so the code is compiled
        # again.
        except Exception:
            return None

    def save(self, key: Any, compiled: Any) -> None:
        for old in self._folder.glob(f"{glob.escape(self._name)}-*.nbc"):
            if self._source not in old.name:
                old.unlink(missing_ok=True)
        unfinished = self._folder / uuid.uuid4().hex
        unfinished.write_bytes(serialize.dumps(compiled))
        unfinished.replace(self._path(key))


class _Cache(caching.FunctionCache):
    _impl_class = _Locating

    def __init__(self, function: Any) -> None:
        super().__init__(function)
        _replace(self, "_cache_file", _Files(self.cache_path, function))

    def load_overload(self, *arguments: Any, **keywords: Any) -> Any:
        with contextlib.suppress(Exception):  # whatever the cause, compiling again is right
            return super().load_overload(*arguments, **keywords)

    def save_overload(self, *arguments: Any, **keywords: Any) -> None:
        # A failure to save, as on a full disk, only means compiling again next time.
        with contextlib.suppress(Exception):
            super().save_overload(*arguments, **keywords)


def keep_on_disk(dispatcher: Any) -> None:
    """Cache what `dispatcher` compiles. Raises if no folder is writable, or numba has changed."""
    _replace(dispatcher, "_cache", _Cache(dispatcher.py_func))


def _replace(owner: Any, private_name: str, value: Any) -> None:
    """Set a private attribute of numba's, and fail if it no longer exists.

    If numba had renamed it, our value would be silently ignored.
    """
    if not hasattr(owner, private_name):
        raise AttributeError(f"Numba's {type(owner).__name__} has no {private_name}.")
    setattr(owner, private_name, value)
