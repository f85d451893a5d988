"""Reading tables in compiled loops, faster than numba's own code does."""

from __future__ import annotations

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from d0recoil._jit import subroutine
from d0recoil._typing import Floats, Integers


@subroutine
def bins_of(edges: Floats, values: Floats) -> Integers:
    """The bin of each value, or the nearest one. All take each step of the bisection together."""
    found, left = np.zeros(len(values), np.uint32), len(edges) - 1
    while left > 1:
        half = np.uint32(left // 2)
        for i in range(len(values)):
            found[i] += half * np.uint32(edges[np.uint32(found[i] + half)] <= values[i])
        left -= left // 2
    return found


@intrinsic(prefer_literal=True)  # type: ignore[untyped-decorator]
def bilinear(_: Any, count: Any, flat: Any, at: Any, steps: Any, ways: Any) -> Any:
    """For kernels: ``count`` numbers from ``flat[at]`` on, each interpolated along two axes.

    ``steps`` lead to the next node on either axis, and ``ways`` say how far to go, from 0 to 1. The
    ways have the type of the table, the steps that of ``at``, and no bound is checked.
    """
    if not isinstance(count, types.IntegerLiteral):
        return None
    size, returned = count.literal_value, types.UniTuple(flat.dtype, count.literal_value)

    def generate(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        vector = ir.VectorType(context.get_value_type(flat.dtype), size)
        first = builder.gep(context.make_array(flat)(context, builder, arguments[1]).data,
                            [arguments[2]])  # fmt: skip

        def node(*axes: int) -> Any:
            pointer = first
            for axis in axes:
                pointer = builder.gep(pointer, [builder.extract_value(arguments[3], axis)])
            return builder.load(builder.bitcast(pointer, vector.as_pointer()), align=4)

        def between(low: Any, high: Any, axis: int) -> Any:
            way = vector(ir.Undefined)
            for lane in range(size):
                value = builder.extract_value(arguments[4], axis)
                way = builder.insert_element(way, value, ir.IntType(32)(lane))
            part = builder.fmul(way, builder.fsub(high, low), flags=["contract"])
            return builder.fadd(low, part, flags=["contract"])

        found = between(between(node(), node(1), 1), between(node(0), node(0, 1), 1), 0)
        lanes = [builder.extract_element(found, ir.IntType(32)(lane)) for lane in range(size)]
        return context.make_tuple(builder, returned, lanes)

    return returned(count, flat, at, steps, ways), generate
