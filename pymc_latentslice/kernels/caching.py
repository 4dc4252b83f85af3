"""Keeping compiled code on disk for just as long as its source is unchanged.

Numba looks only at the file of the function that it caches, and would miss a change to a callee.
"""

import ast
import contextlib
import functools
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


class _Locating(caching.CompileResultCacheImpl):
    _locator_classes = (*caching.CacheImpl._locator_classes, _BesidePyTensor)


class _Files:
    """One file for each signature, named by all that it depends on.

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
        except Exception:  # missing, cut short, or of a type that is gone: compile again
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
        self._cache_file = _Files(self.cache_path, function)

    def save_overload(self, signature: Any, compiled: Any) -> None:
        with contextlib.suppress(OSError):  # a full disk costs only the next wait
            super().save_overload(signature, compiled)


def keep_on_disk(dispatcher: Any) -> None:
    """Cache what `dispatcher` compiles, if any folder can be written."""
    with contextlib.suppress(RuntimeError):
        dispatcher._cache = _Cache(dispatcher.py_func)
