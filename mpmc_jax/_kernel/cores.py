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
from .._base.threads import Staged, Threads, runs_on_the_cpu
from .._base.tiles import Part, Swept, joined
from .._mixtures.base import Mixture
from .._results.result import Result
from .._targets.density import Density
from .loop import Carry, Loop
from .plan import Plan
from .settings import Settings

# Work is counted in the numbers that draws hold while they are weighed, at about 5 ns each.
_MIN_PART = 2**19  # below this, handing a part to a thread takes as long as doing it
_MIN_CALL = 2**21  # and below this, so does calling several programs in place of one
# With no core idle, XLA keeps a record of each product until the call ends. Between those, glibc cannot use the
# products' freed buffers again, so a call's memory grows with its work.
MAX_PART = 2**24
_WIDE_TARGET = 2**14  # from here on, XLA spreads each operation of the target over the cores itself
_COPIES = 3  # of draws that are kept, while their parts are joined


def work_of_draw(mixture: Mixture, density: Density) -> int:
    return mixture._draw_width() + density.widest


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
    count = min(cores, at_a_time * work // _MIN_PART)
    # A batch_size is a limit on memory, which threads would multiply.
    return count if count > 1 and not density.batch_size and density.widest < _WIDE_TARGET else 0


def in_parts(threads: Threads, n: int, work: int, draw: Callable, fixed: tuple, *varying: Any) -> Callable[..., Swept]:
    """What gives `draw(*fixed, *varying, None)` of n draws, for inputs that are shaped as these are."""
    count = min(threads.count * math.ceil(n * work / (threads.count * MAX_PART)), n)
    program = Staged(_draw_part, (draw, count, *fixed), *varying, np.uint32(0))

    def draw_all(*varying: Any) -> Swept:
        parts = threads.each(program, map(np.uint32, range(count)), *varying)
        return joined(parts, n)

    return draw_all


def _draw_part(draw: Callable, count: int, *inputs: Any) -> Swept:
    *arguments, index = inputs
    return draw(*arguments, Part(index, count))


def execute_in_threads(key: PRNGKeyArray, mixture: Mixture, plan: Plan, count: int) -> Result:
    loop = Loop(key, mixture, plan)
    carry = Carry.of(mixture)
    work = work_of_draw(mixture, plan.density)
    steps = []
    update = None
    final = None
    with Threads(count) as threads:
        for step in np.arange(plan.num_steps, dtype=np.int32):
            if step == 0:
                draw = in_parts(threads, plan.settings.num_samples, work, _draw, (loop,), carry, step)
            if plan.tolerance is None or plan.recycle or not carry.settled:
                swept = draw(carry, step)
                if update is None:
                    update = Staged(Loop.update, (loop,), carry, swept)
                carry, kept = update(carry, swept)
            steps.append((carry.info, kept))
        n = plan.num_final_samples
        final_bytes = _COPIES * n * (mixture.dim + 3) * mixture.alpha.dtype.itemsize
        if n * work >= _MIN_CALL and final_bytes < available_bytes():
            draw_final = in_parts(threads, n, work, _draw_final, (loop,), carry)
            final = draw_final(carry)
    history, recycled = _stacked(steps, loop, carry)
    return at_once(_conclude, None, loop, carry, history, recycled, final)


def _stacked(steps: list, loop: Loop, carry: Carry) -> tuple:
    if steps:
        return jax.tree.map(lambda *leaves: np.stack(leaves), *steps)
    _, kept = eqx.filter_eval_shape(lambda: loop.update(carry, loop.draw(carry, loop.key)))
    return jax.tree.map(lambda leaf: np.zeros((0, *leaf.shape), leaf.dtype), (carry.info, kept))


def _draw(loop: Loop, carry: Carry, step: Array, part: Part) -> Swept:
    return loop.draw(carry, loop.keys()[step], part)


def _draw_final(loop: Loop, carry: Carry, part: Part | None = None) -> Swept:
    return loop.draw_final(carry, loop.keys()[-1], part)


@compiled
def _conclude(loop: Loop, carry: Carry, history: Any, recycled: Any, final: Swept | None) -> Result:
    if final is None:
        final = _draw_final(loop, carry)
    return loop.conclude(carry, history, recycled, final)
