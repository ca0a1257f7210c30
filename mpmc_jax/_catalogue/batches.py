"""Run a function of one data set over many, in batches, on every core or device."""

import math
import queue
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Int, PyTree

from .._base.arrays import Count
from .._base.capacity import take_rows
from .._base.devices import num_cores, quick_to_compile
from .._base.memory import available_bytes
from .._base.packed import Packed
from .._base.threads import Staged, Threads
from .._base.tiles import concatenate

_CPU_BATCH = 16  # enough to hide the cost of a call, and few enough to share among the cores
_LARGEST_BATCH = 4096
_MEMORY_SHARE = 0.25


class Hardware(NamedTuple):
    """Where batches run. On a CPU one device stands here once for each core."""

    devices: tuple
    vectorised: bool  # by `vmap`. A CPU takes the members in turn, so that none waits for another's loops
    batch_size: int

    @classmethod
    def of(cls, mesh: Mesh | None, batch_size: int | None, count: int, bytes_each: int) -> Self:
        vectorised = is_accelerator()
        if mesh is not None:
            devices = tuple(mesh.devices.flat)
        else:
            devices = tuple(jax.local_devices()) if vectorised else (jax.local_devices()[0],) * num_cores()
        if batch_size is None:
            wanted = min(2 ** math.ceil(math.log2(max(count / len(devices), 1))), _LARGEST_BATCH)
            room = _MEMORY_SHARE * available_bytes() / bytes_each / (1 if vectorised else len(devices))
            batch_size = 2 ** int(math.log2(max(min(wanted if vectorised else _CPU_BATCH, room), 1)))
        return cls(devices, vectorised, batch_size)

    def batches(self, members: Int[np.ndarray, " n"], costs: Any = None) -> list[Int[np.ndarray, " batch"]]:
        """As few as fit, but enough for every core: a CPU spends nothing on the places that are left empty.

        Under `vmap` a loop lasts as long as its slowest member's, so those of like `costs` so far go together.
        """
        count = math.ceil(len(members) / self.batch_size)
        if self.vectorised and costs is not None:
            members = members[np.argsort(costs[members], kind="stable")]
        if not self.vectorised:
            count = max(count, min(len(members), 2 * len(self.devices)))
        return np.array_split(members, count) if count else []

    def filled(self, batch: Int[np.ndarray, " batch"]) -> Int[np.ndarray, " batch_size"]:
        return batch[np.minimum(np.arange(self.batch_size), len(batch) - 1)]


def is_accelerator() -> bool:
    return jax.default_backend() != "cpu"


class Batched:
    """`fn(*fixed, shared, *own)` for each member of a batch. What is its own comes `Packed`, as do the results.

    The examples are of one member. It is traced at once, and compiled in the background.
    """

    def __init__(self, fn: Callable, workers: "Workers", fixed: tuple, shared: PyTree, *own: Packed):
        hardware = workers.hardware
        stacked = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct((hardware.batch_size, *leaf.shape), leaf.dtype), own)
        loop = _side_by_side if hardware.vectorised else _in_turn
        options = {} if is_accelerator() else quick_to_compile()
        self._programs = {
            device: Staged(
                loop,
                (fn, fixed),
                np.int32(0),
                shared,
                stacked,
                device=device,
                compiler=workers.compiler,
                options=options,
            )
            for device in dict.fromkeys(hardware.devices)
        }
        program = self._programs[hardware.devices[0]]
        self.examples = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape[1:], leaf.dtype), program.outputs)
        workers.run_alone |= program.runs_alone and not hardware.vectorised

    def __call__(self, device: Any, count: int, shared: PyTree, *own: Packed) -> tuple[Packed, ...]:
        return self._programs[device](np.int32(count), shared, own)


def _for_one(fn: Callable, fixed: tuple, shared: PyTree) -> Callable[[tuple[Packed, ...]], tuple[Packed, ...]]:
    def one(own: tuple[Packed, ...]) -> tuple[Packed, ...]:
        return tuple(map(Packed.of, fn(*fixed, shared, *(part.unpacked() for part in own))))

    return one


def _side_by_side(fn: Callable, fixed: tuple, count: Count, shared: PyTree, own: tuple) -> tuple:
    return jax.vmap(_for_one(fn, fixed, shared), axis_size=_length(own))(own)


def _in_turn(fn: Callable, fixed: tuple, count: Count, shared: PyTree, own: tuple) -> tuple:
    one = jax.jit(_for_one(fn, fixed, shared))  # so that finding the shapes does not trace it a second time

    def row(i: Count) -> tuple:
        return jax.tree.map(lambda leaf: jax.lax.dynamic_index_in_dim(leaf, i, keepdims=False), own)

    def advance(i: Count, results: tuple) -> tuple:
        return jax.tree.map(
            lambda all_, new: jax.lax.dynamic_update_index_in_dim(all_, new, i, 0), results, one(row(i))
        )

    blank = jax.tree.map(lambda leaf: jnp.zeros((_length(own), *leaf.shape), leaf.dtype), one.eval_shape(row(0)))
    return jax.lax.fori_loop(0, count, advance, blank)


def _length(own: tuple) -> int:
    return len(jax.tree.leaves(own)[0])


class Workers:
    """A context with a thread for each core or device."""

    def __init__(self, hardware: Hardware):
        self.hardware = hardware
        self.run_alone = False  # some program needs XLA's own threads, and would wait for ever beside another
        self.compiler = Threads(num_cores())
        self._threads = Threads(len(hardware.devices))
        self._idle: queue.SimpleQueue = queue.SimpleQueue()
        for device in hardware.devices:
            self._idle.put(device)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: Any) -> None:
        self._threads.__exit__(*error)
        self.compiler.__exit__(*error)

    def each(self, job: Callable[..., PyTree], tasks: Iterable[Sequence]) -> Iterator[PyTree]:
        """`job(device, *task)` of each task, in order, as NumPy's arrays."""

        def run(task: Sequence) -> PyTree:
            device = self._idle.get()
            try:
                return jax.tree.map(np.asarray, job(device, *task))
            finally:
                self._idle.put(device)

        if self.run_alone:
            return map(run, tasks)
        return self._threads.map(run, tasks)

    def mapped(self, program: Batched, count: int, *own: Packed) -> tuple[Packed, ...]:
        """The outputs for all of `count` members."""

        def job(device: Any, batch: Int[np.ndarray, " batch"]) -> tuple[Packed, ...]:
            return program(device, len(batch), None, *take_rows(own, self.hardware.filled(batch)))

        batches = self.hardware.batches(np.arange(count))
        outputs = self.each(job, zip(batches))
        return concatenate(
            [take_rows(output, slice(len(batch))) for output, batch in zip(outputs, batches, strict=True)]
        )
