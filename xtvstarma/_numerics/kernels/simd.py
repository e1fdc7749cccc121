"""Eight doubles as one numba value.

The kernels gather rows of sparse matrices, which compilers do not vectorise unaided. LLVM splits
the vector to fit any processor. ``load`` and ``store`` take a flat offset into a C-ordered array
and check no bounds. The operations are listed at the end of this file.
"""

from __future__ import annotations

from typing import Any

from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import intrinsic, models, register_model

from ..buffers import LANES

_VECTOR = ir.VectorType(ir.DoubleType(), LANES)


class _Vector(types.Type):
    def __init__(self) -> None:
        super().__init__(name="xtvstarma_vector")


_vector = _Vector()


@register_model(_Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _VECTOR)


def _address(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    data = context.make_array(signature.args[0])(context, builder, args[0]).data
    return builder.gep(data, [args[1]])


def _vector_address(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    return builder.bitcast(_address(context, builder, signature, args), _VECTOR.as_pointer())


def _is_flat(array: Any) -> bool:
    return bool(array.layout == "C" and array.dtype == types.float64)


@intrinsic
def _load(_: Any, array: Any, offset: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load(_vector_address(context, builder, signature, args), align=8)

    return (_vector(array, types.intp), emit) if _is_flat(array) else None


@intrinsic
def _element(_: Any, array: Any, offset: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load(_address(context, builder, signature, args))

    return (types.float64(array, types.intp), emit) if _is_flat(array) else None


@intrinsic
def _store(_: Any, array: Any, offset: Any, value: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        builder.store(args[2], _vector_address(context, builder, signature, args), align=8)
        return context.get_dummy_value()

    return (types.none(array, types.intp, _vector), emit) if _is_flat(array) else None


def _broadcast(builder: Any, scalar: Any) -> Any:
    single = builder.insert_element(ir.Constant(_VECTOR, None), scalar, ir.IntType(32)(0))
    first = ir.Constant(ir.VectorType(ir.IntType(32), LANES), None)
    return builder.shuffle_vector(single, single, first)


@intrinsic
def _splat(_: Any, value: Any) -> Any:
    return _vector(types.float64), lambda _c, builder, _s, args: _broadcast(builder, args[0])


@intrinsic
def _fma(_: Any, a: Any, b: Any, c: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        kind = ir.FunctionType(_VECTOR, [_VECTOR] * 3)
        call = cgutils.get_or_insert_function(builder.module, kind, f"llvm.fmuladd.v{LANES}f64")
        first = args[0] if a == _vector else _broadcast(builder, args[0])
        return builder.call(call, [first, args[1], args[2]])

    return _vector(_vector if a == _vector else types.float64, _vector, _vector), emit


@intrinsic
def _unless_nan(_: Any, test: Any, value: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        is_number = builder.fcmp_ordered("ord", args[0], args[0])
        return builder.select(is_number, args[1], ir.Constant(_VECTOR, None))

    return _vector(_vector, _vector), emit


@intrinsic
def _ratio(_: Any, top: Any, bottom: Any, least: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        wanted = builder.fcmp_ordered(">", args[0], args[2])
        return builder.select(wanted, builder.fdiv(args[0], args[1]), ir.Constant(_VECTOR, None))

    return _vector(_vector, _vector, _vector), emit


@intrinsic
def _larger(_: Any, a: Any, b: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.select(builder.fcmp_ordered(">", *args), *args)

    return _vector(_vector, _vector), emit


@intrinsic
def _exceeds(_: Any, a: Any, b: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        bits = builder.bitcast(builder.fcmp_ordered(">", *args), ir.IntType(LANES))
        return builder.icmp_unsigned("!=", bits, bits.type(0))

    return types.boolean(_vector, _vector), emit


load: Any = _load  # load(array, offset)
element: Any = _element  # element(array, offset): one number
store: Any = _store  # store(array, offset, vector)
splat: Any = _splat  # splat(number): the number in every lane
fma: Any = _fma  # fma(a, b, c) = a·b + c, where a is a vector or a number
unless_nan: Any = _unless_nan  # unless_nan(test, value): value, or 0 in lanes where test is NaN
ratio: Any = _ratio  # ratio(a, b, least): a / b, or 0 in lanes where a is not above least
larger: Any = _larger  # larger(a, b): the greater of the two in each lane
exceeds: Any = _exceeds  # exceeds(a, b): whether a > b in any lane
