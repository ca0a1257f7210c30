"""Where a program runs: on which platform, and over which mesh of devices."""

import contextlib
import functools
import operator
import os
import re
import threading
from collections.abc import Callable, Iterator
from typing import Any, TypeVar, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import AbstractMesh, AxisType, Mesh, NamedSharding, PartitionSpec
from jaxtyping import PyTree

from .compiled import compiled
from .inputs import is_traced

T = TypeVar("T")
F = TypeVar("F", bound=Callable)

# True in a call that runs at once on a machine with only CPUs, where tracing for an accelerator would be wasted.
_CPU_ONLY = jax.make_user_context(False)
# For programs that run side by side on every core. XLA would split each loop among the cores, only to wait for them,
# and would order its kernels to run at the same time, which pushes their arrays out of the cache.
_ONE_CORE_EACH = {
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner",
    "xla_cpu_scheduler_type": "CPU_SCHEDULER_TYPE_MEMORY_OPTIMIZED",
}
# There, YNNPACK's buffers also fragment the heap: by gigabytes, for a heavy target.
_WITHOUT_YNNPACK = {"xla_cpu_experimental_ynn_fusion_type": ""}
# A short sum gains nothing from a tree of kernels, nor a short loop from LLVM's higher levels, which compile slowly.
_SMALL_KERNELS = {
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner,tree_reduction_rewriter",
    "xla_backend_optimization_level": 1,
}
CALLBACK_ERRORS: dict[int, list[BaseException]] = {}  # for each thread that is waiting for a program


def own_transfers(fn: F) -> F:
    """A driver's copies to and from the device are deliberate, so JAX's transfer guard has nothing to report."""

    @functools.wraps(fn)
    def allowed(*args: Any, **kwargs: Any) -> Any:
        with jax.transfer_guard("allow"):
            return fn(*args, **kwargs)

    wrapped = cast(F, allowed)
    wrapped.__kwdefaults__ = fn.__kwdefaults__
    return wrapped


def num_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def by_platform(compute: Callable[[Any], T], cpu: Any, accelerator: Any) -> T:
    """`compute(size)` with the size that suits the platform on which the program is finally lowered."""
    if cpu == accelerator or _CPU_ONLY.value:
        return compute(cpu)
    return jax.lax.platform_dependent(cpu=lambda: compute(cpu), default=lambda: compute(accelerator))


def automatic_mesh(mesh: Any) -> Mesh:
    """The same devices with automatic axes, under which the draws can be sliced and sorted."""
    if not isinstance(mesh, Mesh):
        raise TypeError(f"mesh must be a jax.sharding.Mesh; got {type(mesh).__name__}")
    return Mesh(mesh.devices, mesh.axis_names, axis_types=(AxisType.Auto,) * len(mesh.axis_names))


def on_mesh(fn: Callable[..., T], mesh: Mesh | None, *inputs: Any, heavy: bool = False) -> T:
    """`fn(*inputs)`, for a jitted function that shards over the automatic `mesh`, if there is one.

    JAX will not mix automatic and explicit axes, so a caller's explicit arrays are converted on the way in, and the
    result on the way out. It is `heavy` if most of its work is a target's large arrays.
    """
    with original_errors():
        if is_staged():  # an outer jit may be exported anywhere
            return _call(fn, mesh, inputs)
        return at_once(fn, mesh, *inputs, heavy=heavy)


def is_staged() -> bool:
    """Whether this code is being traced into a program, and not run."""
    return isinstance(jax.lax.stop_gradient(np.zeros((), np.float32)), jax.core.Tracer)


def at_once(fn: Callable[..., T], mesh: Mesh | None, *inputs: Any, heavy: bool = False) -> T:
    """As `on_mesh`, for a caller that knows that it is not being traced."""
    on_cpu = jax.default_backend() == "cpu"
    with _CPU_ONLY(on_cpu):
        crowded = on_cpu and mesh is not None and mesh.size >= num_cores() and not is_traced(inputs)
        return _call(fn, mesh, inputs, _on_every_core(heavy) if crowded else operator.call)


@functools.cache
def _on_every_core(heavy: bool) -> Callable:
    """A jitted `call(fn, *inputs)`, for CPU devices that leave no core idle."""
    return compiled(lambda fn, *inputs: fn(*inputs), tuple(one_core_each(heavy).items()))


def one_core_each(heavy: bool = False) -> dict[str, str]:
    """The compiler's options for a program that has one CPU core to itself."""
    wanted = _ONE_CORE_EACH | (_WITHOUT_YNNPACK if heavy else {})
    return {name: value for name, value in wanted.items() if _is_known(name, value)}


def quick_to_compile() -> dict[str, Any]:
    """The same, for a program of hundreds of small kernels."""
    wanted = _ONE_CORE_EACH | _WITHOUT_YNNPACK | _SMALL_KERNELS
    return {name: value for name, value in wanted.items() if _is_known(name, value)}


@functools.cache
def _is_known(option: str, value: Any) -> bool:
    """XLA's options come and go, and it refuses one that it does not have."""
    try:
        jax.jit(lambda: None).lower().compile({option: value})
    except jax.errors.JaxRuntimeError:
        return False
    return True


@contextlib.contextmanager
def original_errors() -> Iterator[None]:
    """Raise a black box's exception as itself, where XLA would wrap it."""
    thread = threading.get_ident()
    outermost = thread not in CALLBACK_ERRORS
    failures = CALLBACK_ERRORS.setdefault(thread, [])
    try:
        yield
        if failures:
            raise failures[0]
    finally:
        if outermost:
            del CALLBACK_ERRORS[thread]


def _call(fn: Callable[..., T], mesh: Mesh | None, inputs: tuple, call: Callable = operator.call) -> T:
    if mesh is None:
        return fn(*inputs)
    inputs = jax.tree.map(lambda leaf: _moved_to(mesh, leaf), inputs)
    meshes = [jax.typeof(leaf).sharding.mesh for leaf in jax.tree.leaves(inputs) if isinstance(leaf, jax.Array)]
    candidates = [jax.sharding.get_abstract_mesh(), *meshes]
    home = next((one for one in candidates if not one.empty), mesh.abstract_mesh)
    if home.shape_tuple != mesh.shape_tuple:
        raise ValueError(
            f"mesh must be the one that jax.set_mesh has set or that the inputs are placed on, {dict(home.shape)}; "
            f"got {dict(mesh.shape)}"
        )
    if home.are_all_axes_auto:
        return call(fn, *inputs)
    try:
        return call(_converted, fn, mesh, home, inputs)
    except (ValueError, NotImplementedError) as error:
        if not re.search("should match the (aval )?mesh|Closing over inputs to shard_map", str(error)):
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


@compiled
def _converted(fn: Callable[..., T], mesh: Mesh, home: AbstractMesh, inputs: tuple) -> T:
    def copied_to(target: AbstractMesh, tree: PyTree) -> PyTree:
        arrays, rest = eqx.partition(tree, eqx.is_array)
        with jax.sharding.use_abstract_mesh(target):
            copies = jax.sharding.reshard(arrays, NamedSharding(target, PartitionSpec()))
            return eqx.combine(copies, rest)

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


def over_devices(fn: Callable[[PyTree], PyTree], mesh: Mesh | None) -> Callable[[PyTree], PyTree]:
    """`fn` on each device's share of the rows."""
    if mesh is None:
        return fn
    split = PartitionSpec(tuple(mesh.axis_names))
    return jax.shard_map(fn, mesh=mesh, in_specs=(split,), out_specs=split, check_vma=False)


def gathered(tree: T, mesh: Mesh | None) -> T:
    """A full copy on every device, so that every host can read it."""
    if mesh is None:
        return tree
    return jax.lax.with_sharding_constraint(tree, NamedSharding(mesh, PartitionSpec()))
