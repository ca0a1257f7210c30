"""A problem and its state, with the budget that every phase draws on."""

import math
import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from .._status import StopReason
from .._target import Target
from .._tiles import on_mesh
from . import stages
from .components import Components
from .problem import Problem
from .stages import Round
from .state import State

CAPACITIES = (8, 32, 64, 128)  # components at each level of effort
NEGLIGIBLE = math.log(1e-6)  # a mode's log mass, relative to the largest
_ROUND_GROWTH = (1, 4, 6, 8)
_MANY_DIMENSIONS = 27  # beyond this, a round has too few draws to fit as many components
_RESERVE = 32  # evaluations that only the final draw may use
_LARGE_BATCH = 64  # times the usual one, where very many draws are wanted
_FIRST_TIMED_BATCH = 16
_WITNESSES = 16


def capacity_for(size: int) -> int:
    return next((capacity for capacity in CAPACITIES if capacity >= size), size)


def concatenate(rounds: list[Round]) -> Round:
    return rounds[0] if len(rounds) == 1 else jax.tree.map(lambda *parts: np.concatenate(parts), *rounds)


class Workspace:
    def __init__(self, problem: Problem, state: State, gradient: bool | None, check_errors: Callable[[], None]):
        self.problem, self.state, self._check_errors = problem, state, check_errors
        self._began = time.monotonic()
        self._seconds_each = math.inf  # the least that an evaluation has taken, which leaves out compilation
        self._timed_calls = 0
        self.hurried = False  # the clock has changed a decision, so an unbroken run would differ from here on
        self.gradient, self.calls_host, self.skips_padding = stages.inspect(
            self.target, self.array(problem.position), gradient
        )

    @property
    def target(self) -> Target:
        return self.problem.target_at(self.state.cut)

    def array(self, values: Any) -> Any:
        return np.asarray(values, self.problem.dtype)

    def rng(self) -> np.random.Generator:
        self.state.counter += 1
        return np.random.default_rng([*self.state.seed, self.state.counter])

    def seed(self) -> Any:
        return self.rng().integers(2**32, size=2, dtype=np.uint32)

    def num_modes(self) -> int:
        """Of those found, the ones that might hold any mass."""
        masses = np.array(self.state.mode_log_masses)
        return int(np.sum(masses > masses.max(initial=-np.inf) + NEGLIGIBLE))

    def capacity(self, size: int = 1) -> int:
        """The padded size of a mixture. It does not shrink with the mixture, which would compile again."""
        return capacity_for(max(size, CAPACITIES[max(self.state.level - (self.problem.dim > _MANY_DIMENSIONS), 0)]))

    def round_size(self) -> int:
        usual = 1024 * max(2, math.ceil(self.problem.dim / 6)) * _ROUND_GROWTH[self.state.level]
        return self.state.batch * math.ceil(usual / 1024)

    def allowance(self, wanted: float, share: float = 1.0, final: bool = False) -> int:
        """How many of the `wanted` evaluations fit in the first `share` of both budgets."""
        problem = self.problem
        by_count = min(share * problem.max_evaluations, problem.max_evaluations - (0 if final else _RESERVE))
        allowed = min(wanted, by_count - self.state.evaluations)
        seconds = share * problem.max_seconds - (time.monotonic() - self._began)
        by_time = 0 if seconds <= 0 else seconds / self._seconds_each if self._timed_calls > 1 else math.inf
        self.hurried |= by_time < allowed
        return int(max(min(allowed, by_time), 0))

    def limit_reached(self) -> StopReason:
        spent = self.problem.max_evaluations - self.state.evaluations <= _RESERVE
        return StopReason.MAX_SECONDS if self.hurried and not spent else StopReason.MAX_EVALUATIONS

    def call(self, stage: Callable, *inputs: Any, sharded: bool = False) -> Any:
        """Run a stage and bring its outputs to the host."""
        mesh = self.problem.mesh
        outputs = jax.device_get(on_mesh(stage, mesh, *inputs, mesh) if sharded else on_mesh(stage, None, *inputs))
        self._check_errors()
        return outputs

    def draw(self, components: Components, n: int, seed: Any = None, final: bool = False) -> Round:
        """n draws from the proposal that goes with the components, or fewer if time runs out, but never none."""
        state = self.state
        parts: list[Round] = []
        proposal = components.proposal(self.capacity(components.size), self.problem.dtype)
        while n > 0:
            size = state.batch * (_LARGE_BATCH if n >= 4 * _LARGE_BATCH * state.batch else 1)
            limit = max(self.allowance(min(n, size), final=final), min(n, 0 if parts else _RESERVE))
            if limit == 0:
                break
            if self.skips_padding and self._timed_calls < 2 and self.problem.max_seconds < math.inf and seed is None:
                limit = min(limit, _FIRST_TIMED_BATCH)
            began, key = time.monotonic(), self.seed() if seed is None else seed
            drawn, faults = self.call(stages.draw, key, self.target, proposal, size, np.int32(limit), sharded=True)
            each = (time.monotonic() - began) / (limit if self.skips_padding else size)
            self._seconds_each, self._timed_calls = min(self._seconds_each, each), self._timed_calls + 1
            state.fault_points = np.where(state.fault_counts[:, None] > 0, state.fault_points, faults.points)
            state.fault_counts = state.fault_counts + faults.counts
            state.evaluations += limit
            parts.append(jax.tree.map(lambda leaf, limit=limit: leaf[:limit], drawn))
            n -= limit
        rows = np.resize(np.argsort(~np.isfinite(parts[0].log_target), kind="stable"), _WITNESSES)
        state.witnesses = state.cut, parts[0].u[rows], parts[0].log_target[rows]
        return concatenate(parts)

    def unconstrained(self, x: Any) -> np.ndarray:
        bounds = self.target.space.bounds
        return np.asarray(x if bounds is None else self.call(stages.unconstrain, bounds, self.array(x)), float)
