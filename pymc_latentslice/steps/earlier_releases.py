"""Opening the sampler states that earlier releases pickled, as PyMC 5 does into a Zarr trace.

A pickle names each class by its module, and many of those modules have since moved or gone. Each
such class gets a stand-in that keeps its contents, so the trace opens whole.
"""

import functools
import sys
from collections.abc import Callable
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any, Self

_PACKAGE = __name__.partition(".")[0]
# These modules are gone, along with all their submodules.
_RETIRED = "compiled diagnosis graph kernels moves summing ties tuning steps.memory".split()  # noqa: SIM905


class Retired:
    """An object of a class that no longer exists. A named tuple's contents are in `items`."""

    items: tuple[Any, ...]

    def __new__(cls, *items: Any) -> Self:
        retired = super().__new__(cls)
        retired.items = items
        return retired


@functools.cache
def stand_in(module: str, name: str) -> type[Retired]:
    if name.startswith("__"):
        raise AttributeError(name)
    return type(name, (Retired,), {"__module__": module})


def retired_names(module: str, *names: str) -> Callable[[str], type[Retired]]:
    """The `__getattr__` of a module that is still here, but has lost these classes."""

    def find(name: str) -> type[Retired]:
        if name not in names:
            raise AttributeError(f"module {module!r} has no attribute {name!r}")
        return stand_in(module, name)

    return find


class _RetiredModules(MetaPathFinder, Loader):
    def find_spec(self, name: str, path: Any, target: Any = None) -> ModuleSpec | None:
        is_retired = any(f"{name}.".startswith(f"{_PACKAGE}.{old}.") for old in _RETIRED)
        return ModuleSpec(name, self, is_package=True) if is_retired else None

    def exec_module(self, module: ModuleType) -> None:
        vars(module)["__getattr__"] = functools.partial(stand_in, module.__name__)


# This finder goes first, or a folder that holds only old caches would be imported as a package.
sys.meta_path.insert(0, _RetiredModules())
