"""How each primitive gives the right leading block from padded operands.

A rule may assume nothing about the padding that it is given, and may leave anything in the padding of its result.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Int

from .blocks import Block, Size, refusal, same, varies

_ELEMENTWISE = """
    abs acos acosh add add_any and asin asinh atan atan2 atanh bessel_i0e bessel_i1e cbrt ceil clamp clz complex conj
    convert_element_type copy cos cosh digamma div eq eq_to erf erf_inv erfc exp exp2 expm1 floor ge gt igamma
    igamma_grad_a igammac imag integer_pow is_finite le le_to lgamma log log1p log2 logistic lt lt_to max min mul name
    ne neg nextafter not one_minus_square or polygamma population_count pow real reduce_precision
    regularized_incomplete_beta rem round rsqrt select_n shift_left shift_right_arithmetic shift_right_logical sign sin
    sinh sqrt square stop_gradient sub tan tanh xor zeta
"""
ELEMENTWISE = frozenset(_ELEMENTWISE.split())


class Operation(NamedTuple):
    """An equation of the template, with the true values of what may differ from it."""

    name: str
    equation: Any
    sizes: list[tuple[Size, ...]]  # of the outputs
    numbers: tuple[Size, ...]  # from the parameters: see `Listing._parameters`

    @property
    def params(self) -> dict[str, Any]:
        return self.equation.params

    @property
    def shape(self) -> tuple[int, ...]:
        return self.equation.outvars[0].aval.shape

    def bind(self, *arrays: Any, **changes: Any) -> Any:
        primitive = self.equation.primitive
        params = primitive.get_bind_params(self.params | changes)
        with self.equation.ctx.manager:
            return primitive.bind(*arrays, **params)


def unchanged(op: Operation, *operands: Block) -> Any:
    return op.bind(*[operand.cleaned() for operand in operands])


def _elementwise(op: Operation, *operands: Block) -> Array:
    def stretched(operand: Block) -> Array:
        """The derivative of a broadcast is a sum, which must leave out the padding."""
        array = operand.array
        differentiable = isinstance(array, jax.core.Tracer) and jnp.issubdtype(array.dtype, jnp.inexact)
        if not differentiable or not varies(*op.sizes[0]) or same(operand.sizes, op.sizes[0]):
            return array
        return Block(jnp.broadcast_to(array, op.shape), op.sizes[0]).cleaned()

    return op.bind(*map(stretched, operands))


def _integer_pow(op: Operation, base: Block) -> Array:
    if not varies(*op.numbers):
        return op.bind(base.array)
    if not jnp.issubdtype(op.equation.outvars[0].aval.dtype, jnp.floating):
        raise refusal("**", "on integers, with an exponent that depends on the length of the data")
    return lax.pow(base.array, op.numbers[0])


def _neutral(name: str, dtype: Any) -> Any:
    """What changes nothing when it is included in a reduction."""
    if name.endswith("prod"):
        return 1
    if name.endswith("and"):
        return ~np.zeros((), dtype)
    if not name.endswith(("max", "min", "logsumexp")):
        return 0
    if jnp.issubdtype(dtype, jnp.inexact):
        lowest, highest = -np.inf, np.inf
    elif dtype == np.bool_:
        lowest, highest = False, True
    else:
        lowest, highest = jnp.iinfo(dtype).min, jnp.iinfo(dtype).max
    return np.array(highest if name.endswith("min") else lowest, dtype)


def _reduce(op: Operation, *operands: Block) -> Array:
    return op.bind(*[one.filled(_neutral(op.name, jnp.result_type(one.array))) for one in operands])


def _cumulate(op: Operation, operand: Block) -> Array:
    return _reduce(op, operand) if op.params["reverse"] else unchanged(op, operand)


def _sort(op: Operation, *operands: Block) -> list[Array]:
    arrays = [operand.cleaned() for operand in operands]
    return op.bind(~operands[0].mask, *arrays, num_keys=op.params["num_keys"] + 1)[1:]


def _reshape(op: Operation, operand: Block) -> Array:
    order = op.params["dimensions"] or range(len(operand.sizes))
    sizes = [operand.sizes[axis] for axis in order]
    before = [size for size in sizes if varies(size) or size != 1]
    after = [size for size in op.sizes[0] if varies(size) or size != 1]
    while before and same(tuple(before[:1]), tuple(after[:1])):
        del before[0], after[0]
    if not varies(*before[1:], *after[1:]):
        return unchanged(op, operand)
    # The padding would be mixed in, so each entry is fetched by its place in the true, flattened array.
    place = jnp.zeros(op.shape, jnp.int32)
    for axis, size in enumerate(op.sizes[0]):
        place = place * size + lax.broadcasted_iota(jnp.int32, op.shape, axis)
    indices = [place // math.prod(sizes[axis + 1 :]) % size for axis, size in enumerate(sizes)]
    return jnp.transpose(operand.cleaned(), order)[tuple(indices)]


def _lengthened(array: Array, room: Sequence[int]) -> Array:
    if not any(room):
        return array
    return lax.pad(array, np.zeros((), array.dtype), [(0, extra, 0) for extra in room])


def _window(array: Array, starts: Sequence[Size], shape: Sequence[int]) -> Array:
    """Room is added first, since XLA would move a window whose padding overhangs the end."""
    room = [extent if varies(start) else 0 for start, extent in zip(starts, shape, strict=True)]
    indices = [jnp.asarray(start, jnp.int32) for start in starts]
    return lax.dynamic_slice(_lengthened(array, room), indices, shape, allow_negative_indices=False)


def _slice(op: Operation, operand: Block) -> Array:
    if not varies(*op.numbers):
        return unchanged(op, operand)
    extents = np.subtract(op.params["limit_indices"], op.params["start_indices"]).tolist()
    window = _window(operand.cleaned(), op.numbers, extents)
    return lax.slice(window, [0] * len(extents), extents, op.params["strides"])


def _clamped(starts: Sequence[Block], outer: Sequence[Size], inner: Sequence[Size]) -> list[Size]:
    limits = [whole - part for whole, part in zip(outer, inner, strict=True)]
    pairs = zip(starts, limits, strict=True)
    return [jnp.clip(_wide(start.array), 0, limit).astype(jnp.int32) for start, limit in pairs]


def _dynamic_slice(op: Operation, operand: Block, *starts: Block) -> Array:
    indices = _clamped(starts, operand.sizes, op.sizes[0])
    if varies(*op.sizes[0]):
        return _window(operand.cleaned(), indices, op.shape)
    return op.bind(operand.array, *indices)  # with no pass over the operand, as this is often inside a loop


def _rev(op: Operation, operand: Block) -> Array:
    axes = op.params["dimensions"]
    starts = [op.shape[axis] - size if axis in axes else 0 for axis, size in enumerate(operand.sizes)]
    return _window(unchanged(op, operand), starts, op.shape)


def _split(op: Operation, operand: Block) -> list[Array]:
    axis = op.params["axis"]
    array = operand.cleaned()
    starts: list[Size] = [0] * array.ndim
    pieces = []
    for sizes, variable in zip(op.sizes, op.equation.outvars, strict=True):
        pieces.append(_window(array, starts, variable.aval.shape))
        starts[axis] = starts[axis] + sizes[axis]
    return pieces


def _concatenate(op: Operation, *pieces: Block) -> Array:
    axis = op.params["dimension"]
    joined = unchanged(op, *pieces)
    start: Size = 0
    for piece in pieces:
        if varies(start):  # it moves up, over the padding of the piece before
            joined = lax.dynamic_update_slice_in_dim(joined, piece.cleaned(), start, axis)
        start = start + piece.sizes[axis]
    return joined


def _pad(op: Operation, operand: Block, value: Block) -> Array:
    if varies(*op.numbers):
        raise refusal("pad", "with a leading width that depends on the length of the data")
    return op.bind(operand.filled(value.array), value.array)


def _wide(indices: Any) -> Int[Array, "..."]:
    """So that they can hold any size."""
    indices = jnp.asarray(indices)
    return indices.astype(jnp.int32) if indices.dtype.itemsize < 4 else indices


def _limits(operand: Block, window: Sequence[Size], axes: Sequence[int], dtype: Any) -> Int[Array, " axes"]:
    """The last start along each of `axes` at which a window lies within the real entries."""
    return jnp.array([operand.sizes[axis] - window[axis] for axis in axes], dtype)


def _with_room(operand: Block, window: Sequence[Size], axes: Sequence[int]) -> Array:
    shape = operand.array.shape
    room = [extent if axis in axes and varies(window[axis]) else 0 for axis, extent in enumerate(shape)]
    return _lengthened(operand.cleaned(), room)


def _gather(op: Operation, operand: Block, indices: Block) -> Array:
    axes = op.params["dimension_numbers"].start_index_map
    array = _with_room(operand, op.numbers, axes)
    starts = _wide(indices.filled(0))
    limits = _limits(operand, op.numbers, axes, starts.dtype)
    if op.params["mode"] in (lax.GatherScatterMode.CLIP, lax.GatherScatterMode.PROMISE_IN_BOUNDS):
        starts = jnp.minimum(starts, limits)
    else:
        starts = jnp.where(starts > limits, max(array.shape), starts)
    return op.bind(array, starts, indices_are_sorted=False, unique_indices=False)


def _scatter(op: Operation, operand: Block, indices: Block, updates: Block) -> Array:
    numbers = op.params["dimension_numbers"]
    axes = numbers.scatter_dims_to_operand_dims
    single = {*numbers.inserted_window_dims, *numbers.operand_batching_dims}
    extents = (updates.sizes[axis] for axis in numbers.update_window_dims)
    window = [1 if axis in single else next(extents) for axis in range(len(op.shape))]
    # The padding of one update must not be written over the real entries of another.
    several = math.prod(indices.array.shape[:-1]) > 1
    if op.name == "scatter" and several and (not axes or varies(*[window[axis] for axis in axes])):
        raise refusal(".at[].set", "with several slices whose size depends on the length of the data")

    array = _with_room(operand, window, axes)
    starts = _wide(indices.array)
    limits = _limits(operand, window, axes, starts.dtype)
    if op.params["mode"] == lax.GatherScatterMode.CLIP:
        starts = jnp.clip(starts, 0, limits)
    starts = jnp.where(indices.mask & (starts <= limits), starts, max(array.shape))
    dropping = {"mode": lax.GatherScatterMode.FILL_OR_DROP, "indices_are_sorted": False, "unique_indices": False}
    result = op.bind(array, starts, updates.filled(0), **dropping)
    if op.name == "scatter" and varies(*window):
        written = lax.scatter(jnp.zeros(array.shape, bool), starts, updates.mask, numbers, mode="drop")
        result = lax.select(written, result, array)
    return lax.slice(result, [0] * result.ndim, op.shape)


def _linear_algebra(op: Operation, matrix: Block, *right_sides: Block) -> Any:
    """With the identity outside the real block, a factorisation or a solve treats that block on its own."""
    if not same(matrix.sizes[-1:], matrix.sizes[-2:-1]):
        raise refusal(op.name, "on a matrix that is not square")
    identity = jnp.eye(matrix.array.shape[-1], dtype=matrix.array.dtype)
    return op.bind(matrix.filled(identity), *[side.filled(0) for side in right_sides])


RULES: dict[str, Callable] = {
    **dict.fromkeys(ELEMENTWISE, _elementwise),
    **dict.fromkeys(["broadcast_in_dim", "empty", "iota", "squeeze", "stack", "transpose", "unstack"], unchanged),
    **dict.fromkeys(["reduce_sum", "reduce_prod", "reduce_max", "reduce_min", "reduce_and", "reduce_or"], _reduce),
    **dict.fromkeys(["argmax", "argmin", "dot_general"], _reduce),
    **dict.fromkeys(["cumsum", "cumprod", "cummax", "cummin", "cumlogsumexp"], _cumulate),
    **dict.fromkeys(["cholesky", "lu", "triangular_solve"], _linear_algebra),
    **dict.fromkeys(["scatter", "scatter_add", "scatter_sub"], _scatter),
    "concatenate": _concatenate,
    "dynamic_slice": _dynamic_slice,
    "gather": _gather,
    "integer_pow": _integer_pow,
    "pad": _pad,
    "reshape": _reshape,
    "rev": _rev,
    "slice": _slice,
    "sort": _sort,
    "split": _split,
}
