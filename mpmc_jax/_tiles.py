"""Visit N draws a tile at a time, on one device or many, keeping only what can be added up."""

import math
import re
from collections.abc import Callable
from typing import Any, Protocol, Self, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import AbstractMesh, AxisType, Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array, PyTree

T = TypeVar("T")

MAX_DRAWS = 2**31 - 1  # draws are numbered, and counted, in 32 bits
_CPU_TILE_BYTES = 2**25
_CPU_TILE_RANGE = (64, 1024)  # small problems then stay in a core's cache, and large ones still fill a product
_ACCELERATOR_TILE_BYTES = 2**28
_ACCELERATOR_TILE_RANGE = (256, 2**22)

# True in a call that runs at once on a machine with only CPUs, where tracing for an accelerator would be wasted.
_CPU_ONLY = jax.make_user_context(False)


class Summary(Protocol):
    """What a tile reports. A zero-filled instance must stand for no draws."""

    def absorb(self, error: Self, other: Self) -> tuple[Self, Self]:
        """The running total with another tile added, and the rounding error that it still owes."""

    def across(self, axes: tuple[str, ...]) -> Self:
        """The total over all devices."""


def by_platform(compute: Callable[[Any], T], cpu: Any, accelerator: Any) -> T:
    """`compute(size)` with the size that suits the platform on which the program is finally lowered."""
    if cpu == accelerator or _CPU_ONLY.value:
        return compute(cpu)
    return jax.lax.platform_dependent(cpu=lambda: compute(cpu), default=lambda: compute(accelerator))


def split_evenly(n: int, limit: int) -> tuple[int, int]:
    """The count and size of the fewest equal pieces, none above `limit`, that cover n."""
    count = math.ceil(n / limit)
    return count, math.ceil(n / count)


def automatic_mesh(mesh: Any) -> Mesh:
    """The same devices with automatic axes, under which the draws can be sliced and sorted."""
    if not isinstance(mesh, Mesh):
        raise TypeError(f"mesh must be a jax.sharding.Mesh; got {type(mesh).__name__}")
    return Mesh(mesh.devices, mesh.axis_names, axis_types=(AxisType.Auto,) * len(mesh.axis_names))


def on_mesh(fn: Callable[..., T], mesh: Mesh | None, *inputs: Any) -> T:
    """`fn(*inputs)`, for a jitted function that shards over the automatic `mesh`, if there is one.

    JAX will not mix automatic and explicit axes, so a caller's explicit arrays are converted on the way in, and the
    result on the way out.
    """
    staged = isinstance(jax.device_put(np.int32(0)), jax.core.Tracer)  # an outer jit may be exported anywhere
    with _CPU_ONLY(_CPU_ONLY.value or (not staged and jax.default_backend() == "cpu")):
        return fn(*inputs) if mesh is None else _call_sharded(fn, mesh, inputs)


def _call_sharded(fn: Callable[..., T], mesh: Mesh, inputs: tuple) -> T:
    inputs = jax.tree.map(lambda leaf: _moved_to(mesh, leaf), inputs)
    meshes = [jax.typeof(leaf).sharding.mesh for leaf in jax.tree.leaves(inputs) if isinstance(leaf, jax.Array)]
    home = next((one for one in [jax.sharding.get_abstract_mesh(), *meshes] if not one.empty), mesh.abstract_mesh)
    if home.shape_tuple != mesh.shape_tuple:
        raise ValueError(
            f"mesh must be the one that jax.set_mesh has set or that the inputs are placed on, {dict(home.shape)}; "
            f"got {dict(mesh.shape)}"
        )
    if home.are_all_axes_auto:
        return fn(*inputs)
    try:
        return _converted(fn, mesh, home, inputs)
    except ValueError as error:
        if not re.search("should match the (aval )?mesh", str(error)):
            raise
        raise ValueError(
            "with mesh=, logdensity_fn cannot close over an array that was made under an explicit mesh. Pass it in args"
        ) from error


def _moved_to(mesh: Mesh, leaf: Any) -> Any:
    """An array that lies on other devices or another mesh, such as an earlier result, copied to this one."""
    if not isinstance(leaf, jax.Array) or isinstance(leaf, jax.core.Tracer) or not leaf.committed:
        return leaf
    if isinstance(leaf.sharding, NamedSharding) and automatic_mesh(leaf.sharding.mesh) == mesh:
        return leaf
    with jax.ensure_compile_time_eval():
        return jax.device_put(leaf, NamedSharding(mesh, PartitionSpec()))


@eqx.filter_jit
def _converted(fn: Callable[..., T], mesh: Mesh, home: AbstractMesh, inputs: tuple) -> T:
    def copied_to(target: AbstractMesh, tree: PyTree) -> PyTree:
        arrays, rest = eqx.partition(tree, eqx.is_array)
        with jax.sharding.use_abstract_mesh(target):
            return eqx.combine(jax.sharding.reshard(arrays, NamedSharding(target, PartitionSpec())), rest)

    with jax.sharding.use_abstract_mesh(mesh.abstract_mesh):
        outputs = fn(*copied_to(mesh.abstract_mesh, inputs))
    return copied_to(home, outputs)


def localised(tree: T) -> T:
    """Inside `shard_map`, closed-over arrays as the device's own. JAX 0.10 cannot index them as they are."""
    here = jax.sharding.get_abstract_mesh()

    def recast(leaf: Any) -> Any:
        mesh = jax.typeof(leaf).sharding.mesh if isinstance(leaf, jax.Array) else here
        return leaf if mesh.empty or mesh == here else jnp.copy(leaf)

    return jax.tree.map(recast, tree) if here.manual_axes else tree


def gathered(tree: T, mesh: Mesh | None) -> T:
    """A full copy on every device, so that every host can read it."""
    if mesh is None:
        return tree
    return jax.lax.with_sharding_constraint(tree, NamedSharding(mesh, PartitionSpec()))


def sweep(
    body: Callable[[Array, Array, Any], tuple[tuple, PyTree]],
    n: int,
    bytes_per_draw: int,
    rows: PyTree = None,
    mesh: Mesh | None = None,
) -> tuple[tuple, PyTree]:
    """Call `body(index, valid, rows_of_the_tile) -> (summaries, outputs)` on tiles that cover draws 0 to n − 1.

    Returns the merged summaries, and the outputs with one row for each draw. `valid` is false on padding.
    """
    devices = 1 if mesh is None else mesh.size
    share = math.ceil(n / devices)

    def visit_share(first: Array, own_rows: PyTree) -> tuple[tuple, PyTree]:
        def tiled(layout: tuple[int, int]) -> tuple[tuple, PyTree]:
            exact = math.prod(layout) * devices == n
            return _visit(body, first, None if exact else jnp.minimum(first + share, n), share, layout, own_rows)

        cpu = np.clip(_CPU_TILE_BYTES // bytes_per_draw, *_CPU_TILE_RANGE)
        accelerator = np.clip(_ACCELERATOR_TILE_BYTES // bytes_per_draw, *_ACCELERATOR_TILE_RANGE)
        return by_platform(tiled, split_evenly(share, cpu), split_evenly(share, accelerator))

    if mesh is None:
        return visit_share(jnp.uint32(0), rows)

    axes = tuple(mesh.axis_names)

    def on_device(own_rows: PyTree) -> tuple[tuple, PyTree]:
        summaries, outputs = visit_share(jax.lax.axis_index(axes).astype(jnp.uint32) * np.uint32(share), own_rows)
        return tuple(summary.across(axes) for summary in summaries), outputs

    split = PartitionSpec(axes)
    sharded = jax.shard_map(
        on_device, mesh=mesh, in_specs=(split,), out_specs=(PartitionSpec(), split), check_vma=False
    )
    summaries, outputs = sharded(jax.tree.map(lambda leaf: _pad_in_place(leaf, share * devices), rows))
    return summaries, jax.tree.map(lambda leaf: leaf[:n], outputs)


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
        return jnp.concatenate([leaf, jnp.broadcast_to(leaf[-1:], (n - len(leaf), *leaf.shape[1:]))])

    return jax.tree.map(pad, rows)


def _visit(
    body: Callable, first: Array, end: Array | None, n: int, layout: tuple[int, int], rows: PyTree
) -> tuple[tuple, PyTree]:
    count, size = layout

    @jax.jit  # so that finding the shapes does not trace it a second time
    def tile(start: Array, tile_rows: PyTree) -> tuple[tuple, PyTree]:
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
