"""Visit N draws a tile at a time, on one device or many, keeping only what can be added up."""

import functools
import math
import operator
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, PartitionSpec
from jaxtyping import Array, Int, PyTree, UInt32

from .arrays import AnyArray, namespace
from .devices import by_platform, has_one_core

T = TypeVar("T")
Swept: TypeAlias = tuple[tuple, PyTree]  # summaries, and outputs with a row for each draw

MAX_DRAWS = 2**31 - 1  # draws are numbered, and counted, in 32 bits
_CPU_CACHE_BYTES = 2**17  # of a tile's widest array, which then stays in a core's cache
_CPU_TILE_RANGE = (184, 2040)  # enough to fill a product. Rows whose length is a power of two share their cache lines
_CPU_TILE_BYTES = 2**25  # at most
_FEWEST_DRAWS = 64
_VECTOR = 8  # draws that a product takes at a time
_CPU_WHOLE = 2048  # so few draws gain less from smaller tiles than a loop costs
_WINDOW = 2**15  # draws that are sorted together
_MOST_RUNS_IN_TILE = 2  # on average. Each costs a product over the whole tile
_HOST_TILE_BYTES = 2**22
_HOST_TILE_RANGE = (256, 4096)  # larger, since Python pays for each operation on each tile
_ACCELERATOR_TILE_BYTES = 2**28
_ACCELERATOR_TILE_RANGE = (256, 2**22)


class Part(NamedTuple):
    """One of several equal shares of a sweep, each for a call of its own."""

    number: UInt32[Array, ""]
    total: int


class Runs(NamedTuple):
    """For draws of several kinds: a `body` that is the faster if each tile holds only a few runs of one kind."""

    body: Callable[[Array, Array, Any], Swept]
    kinds: Callable[[UInt32[Array, "n"]], Int[Array, "n"]]  # from the draws' numbers
    num_kinds: int


def split_evenly(n: int, limit: int) -> tuple[int, int]:
    """The count and size of the fewest equal pieces, none above `limit`, that cover n."""
    count = math.ceil(n / limit)
    return count, math.ceil(n / count)


def places_by_kind(
    kinds: Int[Array, "n"], num_kinds: int, multiple: int = 1
) -> tuple[Int[Array, "n"], Int[Array, "D"]]:
    """A counting sort: each row's place, and where each kind ends, if its room is rounded up to a `multiple`."""
    own = kinds[None] == np.arange(num_kinds, dtype=kinds.dtype)[:, None]
    seen = jnp.cumsum(own, 1, dtype=jnp.int32)
    room = (seen[:, -1] + multiple - 1) // multiple * multiple
    ends = jnp.cumsum(room)
    return jnp.where(own, (ends - room)[:, None] + seen - 1, 0).sum(0, dtype=jnp.int32), ends


def occupants(places: Int[Array, "n"], length: int) -> Int[Array, "length"]:
    """The row that goes to each place, or row zero where none does."""
    rows = jnp.arange(len(places), dtype=jnp.int32)
    return jnp.zeros(length, jnp.int32).at[places].set(rows, unique_indices=True, mode="promise_in_bounds")


def sweep(
    body: Callable[[Array, Array, Any], Swept],
    n: int,
    bytes_per_draw: int,
    rows: PyTree = None,
    mesh: Mesh | None = None,
    xp: Any = jnp,
    part: Part | None = None,
    runs: Runs | None = None,
    whole: bool = False,
) -> Swept:
    """Call `body(index, valid, rows_of_the_tile) -> (summaries, outputs)` on tiles that cover draws 0 to n − 1.

    Returns the merged summaries, and the outputs with one row for each draw. `valid` is false on padding.
    A summary has `absorb(error, other)`, giving the running total and the rounding error that it still owes, and
    `across(axes)`, giving the total over all devices. A zero-filled one must stand for no draws.
    With a `part`, which takes no `rows`, only that share is visited: `joined` puts the shares together.
    Given `runs`, which take none either, a CPU may visit the draws in the order of their kinds.
    A `whole` sweep is one tile. That compiles faster, and runs a little slower.
    """
    if xp is np:
        size = min(max(_HOST_TILE_BYTES // bytes_per_draw, _HOST_TILE_RANGE[0]), _HOST_TILE_RANGE[1])
        return _visit_at_once(body, n, 2 ** int(math.log2(size)), rows)  # a compiled target takes powers of two
    devices = part.total if part else 1 if mesh is None else mesh.size
    share = math.ceil(n / devices)

    def visit_share(first: Array, own_rows: PyTree) -> Swept:
        def tiled(plan: tuple[Callable, tuple[int, int]]) -> Swept:
            visit, layout = plan
            exact = math.prod(layout) * devices == n
            return _visit(visit, first, None if exact else jnp.minimum(first + share, n), share, layout, own_rows)

        if whole:
            return tiled((body, (1, share)))
        accelerator = np.clip(_ACCELERATOR_TILE_BYTES // bytes_per_draw, *_ACCELERATOR_TILE_RANGE)
        return by_platform(
            tiled, _cpu_plan(body, share, bytes_per_draw, runs), (body, split_evenly(share, accelerator))
        )

    if mesh is None:
        return visit_share(part.number * np.uint32(share) if part else jnp.uint32(0), rows)

    axes = tuple(mesh.axis_names)

    def on_device(own_rows: PyTree) -> Swept:
        summaries, outputs = visit_share(jax.lax.axis_index(axes).astype(jnp.uint32) * np.uint32(share), own_rows)
        return tuple(summary.across(axes) for summary in summaries), outputs

    split, everywhere = PartitionSpec(axes), PartitionSpec()
    sharded = jax.shard_map(on_device, mesh=mesh, in_specs=(split,), out_specs=(everywhere, split), check_vma=False)
    summaries, outputs = sharded(jax.tree.map(lambda leaf: _pad_in_place(leaf, share * devices), rows))
    return summaries, jax.tree.map(lambda leaf: leaf[:n], outputs)


def _cpu_plan(body: Callable, n: int, bytes_per_draw: int, runs: Runs | None) -> tuple[Callable, tuple[int, int]]:
    """What to call for each piece of n draws, and the count and size of the pieces."""
    largest = max(_CPU_TILE_BYTES // bytes_per_draw, _FEWEST_DRAWS)
    if n <= min(_CPU_WHOLE, largest):
        return body, (1, n)
    # XLA spreads the operations on a large tile over any cores that are idle.
    wanted = _CPU_CACHE_BYTES // bytes_per_draw if has_one_core() else largest
    size = min(int(np.clip(wanted, *_CPU_TILE_RANGE)), largest)
    windows, window = split_evenly(n, _WINDOW)
    tiles = _in_whole_vectors(window, size)
    if runs is None or tiles[0] + runs.num_kinds - 1 > _MOST_RUNS_IN_TILE * tiles[0]:
        return body, _in_whole_vectors(n, size)
    return functools.partial(_visit_in_runs, runs, tiles), (windows, window)


def _in_whole_vectors(n: int, limit: int) -> tuple[int, int]:
    count, size = split_evenly(n, limit)
    return count, size if count == 1 else _VECTOR * math.ceil(size / _VECTOR)


def _visit_in_runs(runs: Runs, layout: tuple[int, int], index: Array, valid: Array, _: None) -> Swept:
    n = len(index)
    places = places_by_kind(runs.kinds(index), runs.num_kinds)[0]
    rows = occupants(places, n)

    def tile(_: Array, is_real: Array, own: tuple[Array, Array]) -> Swept:
        return runs.body(own[0], own[1] & is_real, None)

    summaries, outputs = _visit(tile, np.uint32(0), np.uint32(n), n, layout, (index[rows], valid[rows]))
    return summaries, jax.tree.map(lambda leaf: leaf[places], outputs)


@np.errstate(all="ignore")
def joined(parts: Iterable[Swept], n: int) -> Swept:
    """What a whole sweep would have returned, from what its parts did. They are taken one at a time."""
    running, outputs = None, []
    for sums, output in parts:
        if running is None:
            running = [(first, jax.tree.map(lambda leaf: namespace(leaf).zeros_like(leaf), first)) for first in sums]
        else:
            running = [total.absorb(error, new) for (total, error), new in zip(running, sums, strict=True)]
        outputs.append(output)
    return tuple(total for total, _ in running or ()), jax.tree.map(lambda rows: rows[:n], concatenate(outputs))


def joined_on_host(parts: Iterable[Swept], n: int) -> Swept:
    return joined((jax.tree.map(np.asarray, part) for part in parts), n)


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


def _visit(
    body: Callable, first: AnyArray, end: AnyArray | None, n: int, layout: tuple[int, int], rows: PyTree
) -> Swept:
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
    if 0 < n <= size:
        return body(np.arange(n, dtype=np.uint32), np.ones(n, bool), rows)

    def visit(start: int) -> Swept:
        tile = slice(start, min(start + size, n))
        index = np.arange(tile.start, tile.stop, dtype=np.uint32)
        return body(index, np.ones(len(index), bool), jax.tree.map(operator.itemgetter(tile), rows))

    return joined_on_host(map(visit, range(0, n, size)), n)


def concatenate(parts: Sequence[T]) -> T:
    """Pytrees of rows, one after another."""
    return parts[0] if len(parts) == 1 else jax.tree.map(lambda *leaves: namespace(*leaves).concatenate(leaves), *parts)
