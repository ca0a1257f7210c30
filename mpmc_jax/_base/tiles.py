"""Visit N draws a tile at a time, on one device or many, keeping only what can be added up."""

import math
import operator
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, PartitionSpec
from jaxtyping import Array, PyTree, UInt32

from .arrays import namespace
from .devices import by_platform

T = TypeVar("T")
Swept: TypeAlias = tuple[tuple, PyTree]  # summaries, and outputs with a row for each draw

MAX_DRAWS = 2**31 - 1  # draws are numbered, and counted, in 32 bits
_CPU_TILE_BYTES = 2**25
_CPU_TILE_RANGE = (64, 2048)  # small problems then stay in a core's cache, and large ones still fill a product
_HOST_TILE_BYTES = 2**22
_HOST_TILE_RANGE = (256, 4096)  # larger, since Python pays for each operation on each tile
_ACCELERATOR_TILE_BYTES = 2**28
_ACCELERATOR_TILE_RANGE = (256, 2**22)


class Part(NamedTuple):
    """One of several equal shares of a sweep, each for a call of its own."""

    number: UInt32[Array, ""]
    total: int


def split_evenly(n: int, limit: int) -> tuple[int, int]:
    """The count and size of the fewest equal pieces, none above `limit`, that cover n."""
    count = math.ceil(n / limit)
    return count, math.ceil(n / count)


def sweep(
    body: Callable[[Array, Array, Any], Swept],
    n: int,
    bytes_per_draw: int,
    rows: PyTree = None,
    mesh: Mesh | None = None,
    xp: Any = jnp,
    part: Part | None = None,
) -> Swept:
    """Call `body(index, valid, rows_of_the_tile) -> (summaries, outputs)` on tiles that cover draws 0 to n − 1.

    Returns the merged summaries, and the outputs with one row for each draw. `valid` is false on padding.
    A summary has `absorb(error, other)`, giving the running total and the rounding error that it still owes, and
    `across(axes)`, giving the total over all devices. A zero-filled one must stand for no draws.
    With a `part`, which takes no `rows`, only that share is visited: `joined` puts the shares together.
    """
    if xp is np:
        size = np.clip(_HOST_TILE_BYTES // bytes_per_draw, *_HOST_TILE_RANGE)
        return _visit_at_once(body, n, 2 ** int(math.log2(size)), rows)  # a compiled target takes powers of two
    devices = part.total if part else 1 if mesh is None else mesh.size
    share = math.ceil(n / devices)

    def visit_share(first: Array, own_rows: PyTree) -> Swept:
        def tiled(layout: tuple[int, int]) -> Swept:
            exact = math.prod(layout) * devices == n
            return _visit(body, first, None if exact else jnp.minimum(first + share, n), share, layout, own_rows)

        cpu = np.clip(_CPU_TILE_BYTES // bytes_per_draw, *_CPU_TILE_RANGE)
        accelerator = np.clip(_ACCELERATOR_TILE_BYTES // bytes_per_draw, *_ACCELERATOR_TILE_RANGE)
        return by_platform(tiled, split_evenly(share, cpu), split_evenly(share, accelerator))

    if mesh is None:
        return visit_share(part.number * np.uint32(share) if part else jnp.uint32(0), rows)

    axes = tuple(mesh.axis_names)

    def on_device(own_rows: PyTree) -> Swept:
        summaries, outputs = visit_share(jax.lax.axis_index(axes).astype(jnp.uint32) * np.uint32(share), own_rows)
        return tuple(summary.across(axes) for summary in summaries), outputs

    split, whole = PartitionSpec(axes), PartitionSpec()
    sharded = jax.shard_map(on_device, mesh=mesh, in_specs=(split,), out_specs=(whole, split), check_vma=False)
    summaries, outputs = sharded(jax.tree.map(lambda leaf: _pad_in_place(leaf, share * devices), rows))
    return summaries, jax.tree.map(lambda leaf: leaf[:n], outputs)


@np.errstate(all="ignore")
def joined(parts: Iterable[Swept], n: int) -> Swept:
    """What a whole sweep would have returned, from what its parts did. On the host, and one part at a time."""
    running, outputs = None, []
    for sums, output in (jax.tree.map(np.asarray, part) for part in parts):
        if running is None:
            running = [(first, jax.tree.map(np.zeros_like, first)) for first in sums]
        else:
            running = [total.absorb(error, new) for (total, error), new in zip(running, sums, strict=True)]
        outputs.append(output)
    return tuple(total for total, _ in running or ()), jax.tree.map(lambda rows: rows[:n], concatenate(outputs))


def _pad_in_place(rows: Array, n: int) -> Array:
    """As `pad_rows`, but with the first row and no concatenation, for which XLA would gather a sharded array."""
    if len(rows) == n:
        return rows
    padded = jnp.pad(rows, [(0, n - len(rows))] + [(0, 0)] * (rows.ndim - 1))
    return jnp.where(jax.lax.broadcasted_iota(jnp.int32, padded.shape, 0) < len(rows), padded, rows[:1])


def pad_rows(rows: T, n: int) -> T:
    """Repeat the last row until there are n."""

    def pad(leaf: Array) -> Array:
        if len(leaf) == n:
            return leaf
        xp = namespace(leaf)
        return xp.concatenate([leaf, xp.broadcast_to(leaf[-1:], (n - len(leaf), *leaf.shape[1:]))])

    return jax.tree.map(pad, rows)


def _visit(body: Callable, first: Array, end: Array | None, n: int, layout: tuple[int, int], rows: PyTree) -> Swept:
    count, size = layout

    @jax.jit  # so that finding the shapes does not trace it a second time
    def tile(start: Array, tile_rows: PyTree) -> Swept:
        index = start + jnp.arange(size, dtype=jnp.uint32)
        return body(index, jnp.ones(size, bool) if end is None else index < end, tile_rows)

    if count == 1:
        return tile(first, rows)

    def advance(carry: tuple, tile_rows: PyTree) -> tuple[tuple, PyTree]:
        start, running = carry
        summaries, outputs = tile(start, tile_rows)
        running = [total.absorb(error, new) for (total, error), new in zip(running, summaries, strict=True)]
        return (start + np.uint32(size), running), outputs

    tiles = jax.tree.map(lambda leaf: leaf.reshape(count, size, *leaf.shape[1:]), pad_rows(rows, count * size))
    shapes = tile.eval_shape(first, jax.tree.map(lambda leaf: leaf[0], tiles))[0]
    empty = jax.tree.map(lambda shape: jnp.zeros(shape.shape, shape.dtype), shapes)
    (_, running), outputs = jax.lax.scan(advance, (first, [(zero, zero) for zero in empty]), tiles, length=count)
    outputs = jax.tree.map(lambda leaf: leaf.reshape(count * size, *leaf.shape[2:])[:n], outputs)
    return tuple(total for total, _ in running), outputs


def _visit_at_once(body: Callable, n: int, size: int, rows: PyTree) -> Swept:
    def visit(start: int) -> Swept:
        tile = slice(start, min(start + size, n))
        index = np.arange(tile.start, tile.stop, dtype=np.uint32)
        return body(index, np.ones(len(index), bool), jax.tree.map(operator.itemgetter(tile), rows))

    return visit(0) if 0 < n <= size else joined(map(visit, range(0, n, size)), n)


def concatenate(parts: Sequence[T]) -> T:
    """Pytrees of rows on the host, one after another."""
    return parts[0] if len(parts) == 1 else jax.tree.map(lambda *leaves: np.concatenate(leaves), *parts)
