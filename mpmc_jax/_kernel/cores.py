"""A direct call on one CPU device, with its draws shared among the cores.

XLA keeps little more than one core busy on a loop of small tiles. So each thread sweeps a part of a step's draws, and
the host takes the stages of `loop.py` in turn. The draws are the same, and only the order of their sums differs.
"""

import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from .._base.compiled import compiled
from .._base.devices import at_once, num_cores
from .._base.memory import available_bytes
from .._base.threads import Staged, Threads, runs_on_the_cpu, side_by_side
from .._base.tiles import Part, Swept, joined, joined_on_host
from .._mixtures.base import Mixture
from .._results.result import Result
from .._targets.density import Density
from .loop import Carry, Loop
from .plan import Plan
from .settings import Settings

# Work is counted in the numbers that draws hold while they are weighed, at about 4 ns each.
_MIN_PART = 2**17  # below this, handing a part to a thread takes as long as doing it
_MIN_CALL = 2**18  # and below this, so does calling several programs in place of one
# With no core idle, XLA keeps a record of each product until the call ends. Between those, glibc cannot use the
# products' freed buffers again, so a call's memory grows with its work.
MAX_PART = 2**24
_WIDE_TARGET = 2**14  # from here on, XLA spreads each operation of the target over the cores itself
_FEW_PARTS = 8  # up to which the next program joins them, so that the host need not wait
_MIN_PART_OF_MANY = 2**19  # larger, since the host then waits for each and adds it in
_COPIES = 3  # of draws that are kept, while their parts are joined


def work_of_draw(mixture: Mixture, density: Density) -> int:
    return mixture._draw_width() + density.widest


def is_small(at_a_time: int, mixture: Mixture, density: Density) -> bool:
    """Whether a step is over before a second core could be of use."""
    return at_a_time * work_of_draw(mixture, density) < 2 * _MIN_PART


def threads_for(at_a_time: int, in_all: int, mixture: Mixture, density: Density, settings: Settings, key: Any) -> int:
    """For a call with this many draws. Zero leaves it to one program."""
    work = work_of_draw(mixture, density)
    if settings.mesh is not None or in_all * work < _MIN_CALL or density.calls_host:
        return 0
    if not runs_on_the_cpu((key, mixture, density, settings)):
        return 0
    cores = num_cores()
    if cores == 1:
        return int(in_all * work > MAX_PART and at_a_time * work >= _MIN_PART)
    few, many = (at_a_time * work // least for least in (_MIN_PART, _MIN_PART_OF_MANY))
    count = min(cores, max(min(few, _FEW_PARTS), many))
    # A batch_size is a limit on memory, which threads would multiply.
    return count if count > 1 and not density.batch_size and density.widest < _WIDE_TARGET else 0


class InParts:
    """Gives the parts of `draw(*fixed, *varying, None)` of n draws, for inputs that are shaped as these are."""

    def __init__(self, threads: int, n: int, work: int, draw: Callable, fixed: tuple, *varying: Any):
        count = min(threads * math.ceil(n * work / (threads * MAX_PART)), n)
        self._threads, self._n = threads, n
        self._numbers = jax.device_put(list(map(np.uint32, range(count))))
        self._program = Staged(_draw_part, (draw, count, *fixed), *varying, np.uint32(0))
        self._are_few = count <= min(threads, _FEW_PARTS) and not self._program.runs_alone

    def __call__(self, *varying: Any) -> list[Swept]:
        if self._are_few:
            return side_by_side(self._program, self._numbers, *varying)
        with Threads(self._threads) as pool:
            return [joined_on_host(pool.each(self._program, self._numbers, *varying), self._n)]

    @property
    def parts(self) -> list[Swept]:
        """The shapes of what it gives."""
        summaries, rows = part = jax.tree.map(
            lambda one: jax.ShapeDtypeStruct(one.shape, one.dtype), self._program.outputs
        )
        if self._are_few:
            return [part] * len(self._numbers)
        return [(summaries, jax.tree.map(lambda one: one.update(shape=(self._n, *one.shape[1:])), rows))]


def _draw_part(draw: Callable, count: int, *inputs: Any) -> Swept:
    *arguments, index = inputs
    return draw(*arguments, Part(index, count))


class RunInThreads:
    """`execute`, for keys and mixtures that are shaped as these are."""

    def __init__(self, key: PRNGKeyArray, mixture: Mixture, plan: Plan, threads: int):
        self._plan = plan
        self._steps = self._draw_final = None
        fixed = eqx.filter(mixture, eqx.is_array, inverse=True), plan
        carry, work = Carry.of(mixture), work_of_draw(mixture, plan.density)
        if plan.num_steps:
            draw = InParts(threads, plan.settings.num_samples, work, _draw, fixed, key, carry, np.int32(0))
            self._steps = draw, Staged(_update, fixed, key, carry, draw.parts)
        n = plan.num_final_samples
        final_bytes = _COPIES * n * (mixture.dim + 3) * mixture.alpha.dtype.itemsize
        if n * work >= _MIN_CALL and final_bytes < available_bytes():
            self._draw_final = InParts(threads, n, work, _draw_final, fixed, key, carry)

    def __call__(self, key: PRNGKeyArray, mixture: Mixture) -> Result:
        plan, carry = self._plan, Carry.of(mixture)
        steps = []
        for step in np.arange(plan.num_steps, dtype=np.int32):
            if self._steps and (plan.tolerance is None or plan.recycle or not carry.settled):
                draw, update = self._steps
                parts = draw(key, carry, step)
                jax.block_until_ready(carry.steps)  # one step ahead keeps the cores busy, and more would hold memory
                carry, kept = update(key, carry, parts)
            steps.append((carry.info, kept))
        final = self._draw_final and self._draw_final(key, carry)
        history, recycled = _stacked(steps, Loop(key, mixture, plan), carry)
        return at_once(_conclude, None, key, mixture, plan, carry, history, recycled, final)


def _stacked(steps: list, loop: Loop, carry: Carry) -> tuple:
    if steps:
        return jax.tree.map(lambda *leaves: np.stack(leaves), *steps)
    _, kept = eqx.filter_eval_shape(lambda: loop.update(carry, loop.draw(carry, loop.key)))
    return jax.tree.map(lambda leaf: np.zeros((0, *leaf.shape), leaf.dtype), (carry.info, kept))


def _draw(family: Mixture, plan: Plan, key: PRNGKeyArray, carry: Carry, step: Array, part: Part) -> Swept:
    loop = Loop(key, family, plan)
    return loop.draw(carry, loop.keys()[step], part)


def _update(family: Mixture, plan: Plan, key: PRNGKeyArray, carry: Carry, parts: list[Swept]) -> tuple[Carry, Any]:
    return Loop(key, family, plan).update(carry, joined(parts, plan.settings.num_samples))


def _draw_final(family: Mixture, plan: Plan, key: PRNGKeyArray, carry: Carry, part: Part | None = None) -> Swept:
    loop = Loop(key, family, plan)
    return loop.draw_final(carry, loop.keys()[-1], part)


@compiled
def _conclude(
    key: PRNGKeyArray, start: Mixture, plan: Plan, carry: Carry, history: Any, recycled: Any, parts: list[Swept] | None
) -> Result:
    loop = Loop(key, start, plan)
    final = joined(parts, plan.num_final_samples) if parts else _draw_final(start, plan, key, carry)
    return loop.conclude(carry, history, recycled, final, loop.rounding(carry))
