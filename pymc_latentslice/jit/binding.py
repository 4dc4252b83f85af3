"""Binding a kernel to its arguments, so that Python and other kernels can run it cheaply.

Passing an array from Python to numba costs a microsecond, and passing a function or a generator
costs tens of microseconds. So arguments are converted once and stored, and only their address is
passed. A kernel that runs others by address need not know their types, so each kernel is compiled
once, separately.

This is the only module that deals in addresses. The Python objects own all the memory. It
imports numba's private parts only when they are needed, so that `checkup.py` can explain a failure.
"""

import functools
import hashlib
import warnings
from collections.abc import Hashable
from typing import Any, NamedTuple

import numba
import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import NativeValue, intrinsic, models, register_model, unbox

from pymc_latentslice.jit.compiling import announcing, cached


class Stored:
    """A named tuple that is passed to kernels by reference. Its fields are read as usual."""

    def __init__(self, fields: tuple[Any, ...]) -> None:
        if (kind := _kind(fields)) not in _layouts:
            _layouts[kind] = _layout(fields)
        self._numba_type_, size, write = _layouts[kind]
        self._fields, self._memory = fields, np.zeros(size // 8 + 1, np.int64)
        self.address: int = write(self._memory, fields)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._fields, name)

    def __reduce__(self) -> Any:
        raise TypeError("An address cannot be copied.")


class Bound:
    """A kernel with its arguments. Call it, or give it to another kernel, which can `run` it."""

    def __init__(self, stored: Stored, arguments: tuple[Any, ...]) -> None:
        self._stored, self._arguments, self.address = stored, arguments, stored.address
        self._run = _runner()

    def __call__(self) -> None:
        self._run(self.address)


def bind(kernel: Any, *arguments: Any) -> Bound:
    """Bind a function marked `@kernel`, which returns nothing. It is compiled now, if need be.

    Inside the kernel, a `Bound` argument arrives as an integer that can be passed to `run`, and a
    list of them arrives as an array of such integers. Arrays are not copied, so the kernel sees
    later changes to them.
    """
    values = tuple(map(_by_address, arguments))
    if (key := (kernel, _kind(values))) not in _addresses:
        if not hasattr(kernel, "compiled"):
            raise TypeError(f"{kernel.__name__} must be marked as a kernel to be bound.")
        signature = tuple(map(numba.typeof, values))
        with announcing(f"the kernel {kernel.__name__}"):
            kernel.compiled.compile(signature)
        compiled = kernel.compiled.overloads[signature]
        if compiled.signature.return_type != types.none:
            raise TypeError(f"The kernel {kernel.__name__} must not return a value.")
        if not (
            address := compiled.library.get_pointer_to_function(compiled.fndesc.llvm_func_name)
        ):
            raise RuntimeError(f"Numba has no address for the kernel {kernel.__name__}.")
        _addresses[key] = address
    return Bound(Stored(_Call(0, _addresses[key], values)), arguments)


@intrinsic
def run(typing_context: Any, bound: Any) -> Any:
    """In compiled code, run a kernel that was passed in as a `Bound`."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        entry = builder.load(builder.inttoptr(arguments[0], _WORD.as_pointer()))
        return _call(context, builder, entry, [types.int64], arguments)

    return types.none(types.int64), generate


class _Call(NamedTuple):
    entry: int  # the address of a function that `_write` makes
    kernel: int
    arguments: tuple[Any, ...]


_WORD = ir.IntType(64)
_addresses: dict[Hashable, int] = {}
_layouts: dict[Hashable, tuple[Any, int, Any]] = {}


def _by_address(value: Any) -> Any:
    if isinstance(value, list):
        return np.array([bound.address for bound in value], np.int64)
    return value.address if isinstance(value, Bound) else value


def _kind(value: Any) -> Any:
    """A key that determines `numba.typeof(value)`, and is a hundred times faster to compute."""
    if isinstance(value, tuple):
        return type(value), *map(_kind, value)
    if isinstance(value, np.ndarray):
        flags = value.flags
        return value.dtype, value.ndim, flags.c_contiguous, flags.f_contiguous, flags.writeable
    return value._numba_type_ if isinstance(value, Stored) else type(value)


def _layout(fields: tuple[Any, ...]) -> tuple[Any, int, Any]:
    """The type of a reference to `fields`, their size, and the function to write them."""
    from numba.core.registry import cpu_target

    _register_fields()
    contents = numba.typeof(fields)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", numba.NumbaExperimentalFeatureWarning)
        write = _store.compile((types.int64[::1], contents))
    context = cpu_target.target_context
    return _Reference(contents), context.get_abi_sizeof(context.get_value_type(contents)), write


@functools.cache
def _runner() -> Any:
    return _run.compile((types.int64,))


@cached(no_cfunc_wrapper=True)
def _run(bound: int) -> None:
    run(bound)


@cached(no_cfunc_wrapper=True, hasty=True)
def _store(memory: np.ndarray, fields: Any) -> int:
    return _write(memory, fields)


@intrinsic
def _write(typing_context: Any, memory: Any, fields: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        start = context.make_array(memory)(context, builder, arguments[0]).data
        value = _uncounted(context, builder, fields, arguments[1])
        if fields.instance_class is _Call:
            entry = builder.ptrtoint(_entry(context, builder.module, fields), _WORD)
            value = builder.insert_value(value, entry, 0)
        builder.store(value, builder.bitcast(start, value.type.as_pointer()))
        return builder.ptrtoint(start, _WORD)

    return types.int64(memory, fields), generate


def _uncounted(context: Any, builder: Any, kind: Any, value: Any) -> Any:
    """`value` without numba's reference counts, which are not valid after `_store` returns."""
    if isinstance(kind, types.BaseTuple):
        for i, part in enumerate(kind):
            item = _uncounted(context, builder, part, builder.extract_value(value, i))
            value = builder.insert_value(value, item, i)
    elif isinstance(kind, types.Array | types.NumPyRandomGeneratorType):
        struct = context.make_helper(builder, kind, value)
        struct.meminfo = ir.Constant(struct.meminfo.type, None)
        value = struct._getvalue()
    elif context.data_model_manager[kind].contains_nrt_meminfo():
        raise TypeError(f"A kernel cannot take a {kind}.")
    return value


def _entry(context: Any, module: Any, call: Any) -> Any:
    """A function that takes the address of a `_Call`, and calls its kernel on its arguments."""
    entry = ir.Function(
        module, context.call_conv.get_function_type(types.none, [types.int64]), "entry"
    )
    entry.linkage = "internal"
    builder = ir.IRBuilder(entry.append_basic_block())
    (address,) = context.call_conv.get_arguments(entry)
    stored = builder.load(builder.inttoptr(address, context.get_value_type(call).as_pointer()))
    arguments = [builder.extract_value(stored, [2, i]) for i in range(len(call[2]))]
    _call(context, builder, builder.extract_value(stored, 1), list(call[2]), arguments)
    context.call_conv.return_native_none(builder)
    return entry


def _call(context: Any, builder: Any, address: Any, kinds: list[Any], arguments: Any) -> Any:
    """Call a function by numba's calling convention, so that exceptions propagate."""
    convention = context.call_conv
    callee = builder.inttoptr(address, convention.get_function_type(types.none, kinds).as_pointer())
    status, _ = convention.call_function(builder, callee, types.none, kinds, arguments)
    with builder.if_then(status.is_error, likely=False):
        convention.return_status_propagate(builder, status)
    return context.get_dummy_value()


class _Reference(types.Type):
    """The numba type of a `Stored`."""

    def __init__(self, contents: Any) -> None:
        self.contents = contents
        # The name is in every symbol, and a long one slows the compiler down.
        described = f"{contents.fields}{contents}"
        super().__init__(f"Stored{hashlib.sha256(described.encode()).hexdigest()[:16]}")


register_model(_Reference)(models.OpaqueModel)


@functools.cache
def _register_fields() -> None:
    """Let compiled code read the fields of a `Stored`."""
    from numba.core import cgutils
    from numba.core.imputils import impl_ret_borrowed, lower_getattr_generic
    from numba.core.typing.templates import AttributeTemplate, infer_getattr

    @infer_getattr
    class Fields(AttributeTemplate):
        key = _Reference

        def generic_resolve(self, reference: _Reference, name: str) -> Any:
            contents = reference.contents
            return contents[contents.fields.index(name)] if name in contents.fields else None

    @lower_getattr_generic(_Reference)
    def field(context: Any, builder: Any, reference: _Reference, address: Any, name: str) -> Any:
        contents, place = reference.contents, reference.contents.fields.index(name)
        stored = builder.bitcast(address, context.get_value_type(contents).as_pointer())
        value = builder.load(cgutils.gep_inbounds(builder, stored, 0, place))
        return impl_ret_borrowed(context, builder, contents[place], value)


@unbox(_Reference)
def _unbox(reference: _Reference, stored: Any, c: Any) -> NativeValue:
    number = c.pyapi.object_getattr_string(stored, "address")
    address = c.pyapi.long_as_voidptr(number)
    c.pyapi.decref(number)
    return NativeValue(address)
