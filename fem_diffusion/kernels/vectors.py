"""Explicit vector arithmetic for Numba, which LLVM maps to whatever registers the CPU has.

A *pack* is a few vectors of doubles. `+`, `-`, `*` and `/` work lane by lane, and broadcast a number or one vector.
Offsets count doubles from the start of a C-contiguous array, whatever its shape, and are not checked.
"""

import math
import operator
import threading
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import extending, types
from numba.core import cgutils
from numba.extending import models, register_model

from fem_diffusion.kernels.compile import target_features

intrinsic: Callable[..., Any] = extending.intrinsic
"""Untyped, since Numba's annotation asks callers for the typing context that it supplies itself."""

LANES = 8
"""Columns that advance together."""
POLES = 3
"""Pole pairs that are factored and solved together."""
AT_ONCE = POLES if "+avx512f" in target_features() else 1
"""Poles whose lanes are in registers together. Only AVX-512 has room for all."""
IMAG = POLES
ENTRY = 2 * POLES
"""Doubles in one entry of a factor: the poles' real parts, then their imaginary parts."""
QUAD = 4
"""The width of the vector that holds one number a pole. Its last lane is junk, and never reaches a result."""
HALF = POLES * LANES
ROW = 2 * HALF
"""Doubles in one row of a solution: the lanes of each pole's real part, then those of the imaginary parts."""

_DOUBLE = ir.DoubleType()
_INT = ir.IntType(32)


def aligned(*shape: int) -> np.ndarray:
    """Zeros that start on a cache line."""
    size = math.prod(shape)
    raw = np.zeros(size + LANES)
    start = -raw.ctypes.data % 64 // 8
    return raw[start : start + size].reshape(shape)


_scratch = threading.local()


def scratch(name: str, *shape: int) -> np.ndarray:
    """Aligned memory that this thread reuses under that name, since fresh pages cost as much as the work on them."""
    size = math.prod(shape)
    if len(getattr(_scratch, name, ())) <= size:
        setattr(_scratch, name, ())
        setattr(_scratch, name, aligned(size + 1))
    return np.asarray(getattr(_scratch, name)[:size].reshape(shape))


class Pack(types.Type):
    """The Numba type of `count` vectors of `width` doubles."""

    def __init__(self, count: int, width: int) -> None:
        self.count = count
        self.width = width
        super().__init__(name=f"Pack{count}x{width}")

    @property
    def vector(self) -> ir.VectorType:
        return ir.VectorType(_DOUBLE, self.width)


@register_model(Pack)
class _PackModel(models.PrimitiveModel):
    def __init__(self, manager: Any, pack: Pack) -> None:
        super().__init__(manager, pack, ir.ArrayType(pack.vector, pack.count))


def _address(context: Any, builder: Any, signature: Any, args: Any, shift: int = 0) -> Any:
    data = context.make_array(signature.args[0])(context, builder, args[0]).data
    offset = context.cast(builder, args[1], signature.args[1], types.intp)
    return builder.gep(data, [builder.add(offset, offset.type(shift))])


def _splat(builder: Any, value: Any, pack: Pack) -> Any:
    first = builder.insert_element(ir.Constant(pack.vector, ir.Undefined), value, _INT(0))
    return builder.shuffle_vector(first, first, ir.Constant(ir.VectorType(_INT, pack.width), None))


def _vectors(context: Any, builder: Any, value: Any, kind: Any, pack: Pack) -> list[Any]:
    """`value`, a number or a pack, as the vectors of `pack`."""
    if isinstance(kind, Pack):
        return [builder.extract_value(value, i % kind.count) for i in range(pack.count)]
    return [_splat(builder, context.cast(builder, value, kind, types.float64), pack)] * pack.count


def _loader(pack: Pack, *, splat: bool = False) -> Any:
    def load(_: Any, array: Any, offset: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            def vector(i: int) -> Any:
                if splat:
                    return _splat(builder, builder.load(_address(context, builder, signature, args, i)), pack)
                address = _address(context, builder, signature, args, i * pack.width)
                return builder.load(builder.bitcast(address, pack.vector.as_pointer()), align=8)

            return cgutils.pack_array(builder, [vector(i) for i in range(pack.count)])

        return pack(array, offset), generate

    return intrinsic(load)


lanes = _loader(Pack(1, LANES))
"""One vector of lanes."""
poles = _loader(Pack(AT_ONCE, LANES))
"""The lanes of `AT_ONCE` poles."""
spread = _loader(Pack(AT_ONCE, LANES), splat=True)
"""One number for each of those poles, copied to all its lanes."""
quad = _loader(Pack(1, QUAD))
"""One number a pole."""
number = _loader(Pack(1, LANES), splat=True)
"""One number, copied to all lanes."""


@intrinsic
def at(_: Any, array: Any, offset: Any) -> Any:
    """An element of an index array, without the test for a negative offset."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return context.cast(builder, builder.load(_address(context, builder, signature, args)), array.dtype, types.intp)

    return types.intp(array, offset), generate


@intrinsic
def scalar(_: Any, array: Any, offset: Any) -> Any:
    """One number, likewise."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load(_address(context, builder, signature, args))

    return types.float64(array, offset), generate


@intrinsic
def store(_: Any, array: Any, offset: Any, pack: Any) -> Any:
    """Write a pack."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        for i, vector in enumerate(_vectors(context, builder, args[2], pack, pack)):
            address = _address(context, builder, signature, args, i * pack.width)
            builder.store(vector, builder.bitcast(address, pack.vector.as_pointer()), align=8)
        return context.get_dummy_value()

    return types.none(array, offset, pack), generate


@intrinsic
def prefetch(_: Any, array: Any, offset: Any) -> Any:
    """Ask for a cache line early. An offset outside the array does no harm."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        address = builder.bitcast(_address(context, builder, signature, args), cgutils.voidptr_t)
        kind = ir.FunctionType(ir.VoidType(), [address.type, _INT, _INT, _INT])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(function, [address, _INT(0), _INT(3), _INT(1)])
        return context.get_dummy_value()

    return types.none(array, offset), generate


@intrinsic
def like(_: Any, pack: Any, value: Any) -> Any:
    """A number or a single vector, broadcast to the shape of `pack`."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return cgutils.pack_array(builder, _vectors(context, builder, args[1], value, pack))

    return pack(pack, value), generate


@intrinsic
def fold(_: Any, pack: Any) -> Any:
    """The sum of a pack's vectors."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        result, *rest = _vectors(context, builder, args[0], pack, pack)
        for vector in rest:
            result = builder.fadd(result, vector)
        return cgutils.pack_array(builder, [result])

    return Pack(1, pack.width)(pack), generate


@intrinsic
def total(_: Any, pack: Any) -> Any:
    """The sum of the lanes of one vector."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        vector = builder.extract_value(args[0], 0)
        width = pack.width
        while width > 1:
            width //= 2
            masks = (ir.Constant(ir.VectorType(_INT, width), list(range(i, i + width))) for i in (0, width))
            vector = builder.fadd(*(builder.shuffle_vector(vector, vector, mask) for mask in masks))
        return builder.extract_element(vector, _INT(0))

    return types.float64(pack), generate


def _define(symbol: Callable[..., Any], instruction: str) -> None:
    """Teach Numba an operator directly. An overload would be compiled anew for each pair of types."""

    @extending.type_callable(symbol)
    def result_type(_: Any) -> Any:
        def wider(left: Any, right: Any) -> Pack | None:
            packs = [kind for kind in (left, right) if isinstance(kind, Pack)]
            return max(packs, key=lambda kind: kind.count, default=None)

        return wider

    @extending.lower_builtin(symbol, Pack, Pack)
    @extending.lower_builtin(symbol, Pack, types.Number)
    @extending.lower_builtin(symbol, types.Number, Pack)
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        pack = signature.return_type
        emit = getattr(builder, instruction)
        a, b = (_vectors(context, builder, value, kind, pack) for value, kind in zip(args, signature.args, strict=True))
        return cgutils.pack_array(builder, [emit(x, y, flags=("contract",)) for x, y in zip(a, b, strict=True)])


_define(operator.add, "fadd")
_define(operator.sub, "fsub")
_define(operator.mul, "fmul")
_define(operator.truediv, "fdiv")
