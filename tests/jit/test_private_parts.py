"""What happens when numba or SciPy change their private parts."""

import ctypes
import re
import subprocess
import sys
import tomllib
from importlib import metadata
from pathlib import Path

import numba
import numpy as np
import pymc as pm
import pytest
from numba.core import caching
from scipy import special as scipy_special
from scipy.special import cython_special

from pymc_latentslice import LatentSlice
from pymc_latentslice.density.circuit import exponentials, special
from pymc_latentslice.jit import binding, checkup, compilers, compiling

ROOT = Path(__file__).parents[2]
FUNCTIONS = {"erfcx": 1, "psi": 1, "i0": 1, "gammainc": 2, "gammaincc": 2, "betainc": 3}

# The names go only after numba, PyTensor and SciPy have imported them for their own use.
WITHOUT_PRIVATE_PARTS = """
import numba, pymc, pytensor.link.numba.dispatch, scipy.special.cython_special, scipy.stats
numba.njit(lambda: 0)()
del numba.core.caching.UserWideCacheLocator, scipy.special.cython_special.__pyx_capi__
templates = numba.core.typing.templates
template = templates.AttributeTemplate
del numba.core.codegen.JITCodeLibrary, templates.AttributeTemplate

from pymc_latentslice.jit import checkup
from pymc_latentslice.jit import compilers
assert not compilers.HASTY
try:
    checkup.require_compiler("The step")
except RuntimeError as error:
    print(error)

templates.AttributeTemplate = template
checkup.require_compiler("The step")
from tests.jit.test_private_parts import compiled_value
print(compiled_value())
"""


@compiling.kernel
def fill(values):
    values[0] = exponentials.log(special.erfcx(values[0], 0))


def compiled_value():
    values = np.array([30.0])
    binding.bind(fill, values)()
    return values[0]


def test_the_public_ways_give_the_same_numbers_and_the_rest_is_explained():
    done = subprocess.run(
        [sys.executable, "-c", WITHOUT_PRIVATE_PARTS], cwd=ROOT, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    refusal, found = done.stdout.splitlines()
    assert refusal.startswith(f"The step cannot run with numba {numba.__version__}")
    assert "cannot keep compiled code on disk" in done.stderr
    assert float(found) == compiled_value() == pytest.approx(np.log(scipy_special.erfcx(30.0)))


def test_an_untested_numba_compiles_in_the_public_way(monkeypatch):
    monkeypatch.setattr(numba, "__version__", "0.65.1")
    assert compilers._overrides() is not None
    monkeypatch.setattr(numba, "__version__", "1.0.0rc1")
    assert compilers._overrides() is None


def test_options_that_numba_has_dropped_are_left_out():
    kept = {"_nrt": False, "error_model": "numpy"}
    assert compilers.known_options(kept | {"_renamed": True}) == kept


def test_a_renamed_cache_file_does_not_bring_back_numbas_own(monkeypatch):
    def renamed(self, function, usual=caching.Cache.__init__):
        usual(self, function)
        self._index = vars(self).pop("_cache_file")

    monkeypatch.setattr(caching.Cache, "__init__", renamed)
    assert compiling.cached(lambda: 1).stats.cache_path is None


def test_a_cache_that_fails_only_costs_time(monkeypatch):
    monkeypatch.delattr(caching.Cache, "_index_key")
    assert compiling.cached(lambda: 7)() == 7


def test_kernels_that_silently_misbehave_are_refused(monkeypatch):
    checkup._check_binding.cache_clear()
    monkeypatch.setattr(binding, "_runner", lambda: lambda address: None)
    with pm.Model(), pytest.raises(RuntimeError, match="LatentSlice cannot run with numba"):
        LatentSlice([pm.Normal("x")])


@pytest.mark.parametrize(("name", "arguments"), FUNCTIONS.items())
def test_both_ways_to_a_special_function_agree(name, arguments):
    prototype = ctypes.CFUNCTYPE(ctypes.c_double, *[ctypes.c_double] * arguments, ctypes.c_int)
    points = [(30.0, 2.5, 0.9), (1e-3, 40.0, 0.1), (-1.0, np.inf, 2.0)]
    expected = [getattr(scipy_special, name)(*point[:arguments]) for point in points]
    for way in (special._in_c, special._through_python):
        function = prototype(way(name, arguments))
        found = [function(*point[:arguments], 0) for point in points]
        np.testing.assert_allclose(found, expected, rtol=1e-14)


def test_a_c_function_with_another_meaning_is_not_used(monkeypatch):
    exported = cython_special.__pyx_capi__
    for name in [name for name in exported if name.endswith("gammainc")]:
        monkeypatch.setitem(exported, name, exported[name + "c"])
    assert special._in_c("gammainc", 2) is None


def test_every_library_that_is_imported_is_declared():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]
    declared = {re.match(r"[\w-]+", line)[0] for line in project["dependencies"]}
    sources = "\n".join(p.read_text("utf-8") for p in (ROOT / "pymc_latentslice").rglob("*.py"))
    imported = set(re.findall(r"^(?:from|import) (\w+)", sources, re.MULTILINE))
    libraries = imported.intersection(metadata.packages_distributions()) - {"pymc_latentslice"}
    assert "pytensor" in libraries and libraries <= declared
