"""Compiled code follows its source, needs no writable install, and announces a long wait."""

import logging
import os
import shutil
import subprocess
import sys
import threading
from pathlib import Path

import numba
import pymc as pm
import pytest

import pymc_latentslice
from pymc_latentslice import LatentSlice
from pymc_latentslice.jit import compiling

PACKAGE = Path(pymc_latentslice.__file__).parent
MODULES = {
    "inner": "VALUE = 1\n",
    "middle": "from pymc_latentslice.jit.inner import VALUE\n",
    "unrelated": "",
    "outer": """
from pymc_latentslice.jit import middle
from pymc_latentslice.jit.compiling import cached

@cached
def value():
    return middle.VALUE
""",
}


@pytest.fixture
def kernels(tmp_path):
    """An installation that holds the means of compiling, and one cached function."""
    folder = tmp_path / PACKAGE.name / "jit"
    shutil.copytree(PACKAGE / "jit", folder, ignore=shutil.ignore_patterns("__pycache__"))
    (folder.parent / "__init__.py").touch()
    for name, source in MODULES.items():
        (folder / f"{name}.py").write_text(source)
    return folder


def run(kernels, **environment):
    """The function's value in a new process, and whether it came from the cache."""
    script = (
        "from pymc_latentslice.jit.outer import value\nprint(value(), len(value.stats.cache_hits))"
    )
    inherited = {name: value for name, value in os.environ.items() if name != "NUMBA_CACHE_DIR"}
    printed = subprocess.check_output(
        [sys.executable, "-Bc", script], cwd=kernels.parents[1], env=inherited | environment
    )
    return tuple(map(int, printed.split()))


def test_a_cached_function_follows_all_that_it_imports_and_nothing_else(kernels):
    assert run(kernels) == (1, False)
    (kernels / "unrelated.py").write_text("VALUE = 3\n")
    assert run(kernels) == (1, True)
    (kernels / "inner.py").write_text("VALUE = 2\n")
    assert run(kernels) == (2, False)


@pytest.mark.skipif(sys.platform != "linux", reason="the user's cache is moved the Linux way")
def test_a_read_only_installation_caches_beside_pytensor(kernels, tmp_path):
    for blocked in (kernels / "__pycache__", tmp_path / "numba"):
        blocked.touch()  # not even root can write below a file
    folders = {"XDG_CACHE_HOME": str(tmp_path), "PYTENSOR_FLAGS": f"base_compiledir={tmp_path}/pt"}
    assert [run(kernels, **folders) for _ in range(2)] == [(1, False), (1, True)]
    shutil.rmtree(tmp_path / "pt" / PACKAGE.name)
    (tmp_path / "pt" / PACKAGE.name).touch()
    assert run(kernels, **folders) == (1, False)


def test_nothing_is_cached_in_numbas_own_way():
    assert not [path for path in PACKAGE.rglob("*.py") if "cache=True" in path.read_text("utf-8")]


def test_a_step_names_the_switch_that_turned_the_compiler_off(monkeypatch):
    with pm.Model():
        pm.Normal("x")
        monkeypatch.setattr(numba.config, "DISABLE_JIT", 1)
        with pytest.raises(RuntimeError, match="NUMBA_DISABLE_JIT"):
            LatentSlice()


def test_only_a_long_wait_is_announced(monkeypatch, caplog):
    heard = threading.Event()
    monkeypatch.setattr(caplog.handler, "flush", heard.set)
    with caplog.at_level(logging.INFO, "pymc"):
        for patience, what in ((1e6, "a trifle"), (0.0, "a kernel")):
            monkeypatch.setattr(compiling, "PATIENCE", patience)
            with compiling.announcing(what):
                assert patience or heard.wait(60)
    assert caplog.messages == ["Compiling a kernel..."]
