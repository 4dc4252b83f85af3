"""Telling whether the source behind some compiled code has changed."""

import ast
import functools
import hashlib
import uuid
from pathlib import Path

_ROOT = Path(__file__).parents[2]
_PACKAGE = __name__.partition(".")[0]


def source_key(file: str) -> str:
    """A hash of a module, and of this package's modules that it imports, directly or not."""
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
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            names += [alias.name for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            names += [f"{node.module}", *(f"{node.module}.{alias.name}" for alias in node.names)]
    ours = [name.split(".") for name in names if name.startswith(f"{_PACKAGE}.")]
    files = [_ROOT.joinpath(*parts).with_suffix(".py") for parts in ours]
    return hashlib.sha256(source).digest(), [file for file in files if file.is_file()]
