"""Vectors of 16 float32 for kernels that the compiler does not vectorise well by itself.

They are plain LLVM vectors: one register with AVX-512, two with AVX2, four with NEON. Inside a
kernel they take ``+``, ``-`` and ``*``, and a product that is added fuses. Indices count elements
of a C-contiguous array as if it were flat, and are not checked.
"""

import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import extending, types
from numba.extending import models, overload, register_model
from numpy.typing import DTypeLike, NDArray

intrinsic: Any = extending.intrinsic  # its stubs would hide that the context is no argument

LANES = 16
_LINE_BYTES = 64
_IR_VECTOR = ir.VectorType(ir.FloatType(), LANES)
_IR_INDEX = ir.IntType(32)


class _VectorType(types.Type):
    def __init__(self) -> None:
        super().__init__(name=f"float32x{LANES}")


VECTOR = _VectorType()


@register_model(_VectorType)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, _IR_VECTOR)


def aligned_zeros(shape: tuple[int, ...], dtype: DTypeLike = np.float32) -> NDArray[Any]:
    """Zeros that start on a cache line: a load that straddles two costs double."""
    size = math.prod(shape)
    raw = np.zeros(size + _LINE_BYTES, dtype)
    skip = -raw.ctypes.data % _LINE_BYTES // raw.itemsize
    return raw[skip : skip + size].reshape(shape)


def _is_floats(array: Any) -> bool:
    return isinstance(array, types.Array) and array.dtype == types.float32 and array.layout == "C"


def _pointer(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    data = context.make_array(signature.args[0])(context, builder, args[0]).data
    return builder.bitcast(builder.gep(data, [args[1]]), _IR_VECTOR.as_pointer())


def _shuffle(builder: Any, vector: Any, lanes: list[int]) -> Any:
    return builder.shuffle_vector(
        vector, vector, ir.Constant(ir.VectorType(_IR_INDEX, LANES), lanes)
    )


@intrinsic
def load(typing_context: Any, array: Any, index: Any) -> Any:
    """The 16 values from flat position ``index`` on."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load(_pointer(context, builder, signature, args), align=4)

    return (VECTOR(array, types.intp), generate) if _is_floats(array) else None


@intrinsic
def store(typing_context: Any, array: Any, index: Any, vector: Any) -> Any:
    """Write 16 values from flat position ``index`` on."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        builder.store(args[2], _pointer(context, builder, signature, args), align=4)
        return context.get_dummy_value()

    return (types.void(array, types.intp, VECTOR), generate) if _is_floats(array) else None


@intrinsic
def splat(typing_context: Any, value: Any) -> Any:
    """One value in every lane."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        first = builder.insert_element(ir.Constant(_IR_VECTOR, None), args[0], _IR_INDEX(0))
        return _shuffle(builder, first, [0] * LANES)

    return VECTOR(types.float32), generate


@intrinsic
def total(typing_context: Any, vector: Any) -> Any:
    """The sum of the lanes, in the same order on every machine."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        sums = args[0]
        for half in (8, 4, 2, 1):
            sums = builder.fadd(sums, _shuffle(builder, sums, [n ^ half for n in range(LANES)]))
        return builder.extract_element(sums, _IR_INDEX(0))

    return types.float32(VECTOR), generate


def _define(operators: tuple[Callable[..., Any], ...], instruction: str) -> None:
    @intrinsic
    def apply(typing_context: Any, left: Any, right: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            return getattr(builder, instruction)(*args, flags=("contract",))

        return VECTOR(VECTOR, VECTOR), generate

    def choose(left, right):  # type: ignore[no-untyped-def]  # numba compares the signatures
        return (lambda left, right: apply(left, right)) if left == right == VECTOR else None

    for function in operators:
        overload(function)(choose)


_define((operator.add, operator.iadd), "fadd")
_define((operator.sub, operator.isub), "fsub")
_define((operator.mul, operator.imul), "fmul")
