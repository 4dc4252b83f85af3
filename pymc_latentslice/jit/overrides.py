"""Skipping compiler work that kernels do not need, about a third of the first compilation.

All of this overrides numba's private parts. `compilers.py` decides whether to use it.
"""

from typing import Any

import numba
from numba import types
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler
from numba.core.typing.templates import infer_global
from numba.extending import models, register_model


class _Unoptimised(JITCodeLibrary):
    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout

    def _optimize_final_module(self) -> None:
        pass


class _Unemitted(_Unoptimised):
    _final_module: Any

    def _finalize_final_module(self) -> None:
        """Emit only the variables, whose addresses numba asks for."""
        whole = self._final_module
        self._final_module = self._variables = whole.clone()
        for function in self._variables.functions:
            if not function.is_declaration:
                function.linkage = "available_externally"
        super()._finalize_final_module()
        self._final_module = whole


class Hasty(Compiler):
    """A compiler pipeline that skips optimisation, for code whose speed does not matter."""

    library = _Unoptimised

    def compile_extra(self, function: Any) -> Any:
        self.state.library = self.library(self.state.targetctx.codegen(), function.__qualname__)
        self.state.library.enable_object_caching()
        return super().compile_extra(function)


class _Linked(Hasty):
    """For code that is only linked into its callers, and optimised and emitted there.

    By default numba would optimise and emit it again at every level of a chain of calls.
    """

    library = _Unemitted


class _Callee(types.Dispatcher):
    """A function that is compiled once for all integers, and not again for each constant."""

    def get_call_type(self, context: Any, arguments: Any, keywords: Any) -> Any:
        return super().get_call_type(context, tuple(map(types.unliteral, arguments)), keywords)


register_model(_Callee)(models.OpaqueModel)


def make_callable(function: Any, dispatcher: Any, options: dict[str, Any]) -> None:
    """Let compiled code call `function`, through its `dispatcher` if it has one."""
    if dispatcher is None:
        dispatcher = numba.njit(pipeline_class=_Linked, **options)(function)
        function.linked = dispatcher  # numba refers to it only weakly
    infer_global(function, _Callee(dispatcher))
