"""What `sample` must reach, and what it may spend on that."""

import math
import time
from typing import Any, NamedTuple, Self

import numpy as np

from .._base.arrays import Count, Flag, Scalar, namespace
from .._base.capacity import as_count_array
from .._base.inputs import as_count, check_range, is_traced
from .._proposals.base import Price
from .._targets.host import Stopwatch
from .._targets.target import Allowance
from .problem import Problem
from .state import State

DEFAULT_ESS = 10_000
MIN_EVALUATIONS = 100
# By the end of each part, this share of both limits may be gone. The final draw takes the rest.
FIND_SHARE, FIT_SHARE, CHECK_SHARE = 0.25, 0.6, 0.9
EM_COST = 15  # the arithmetic of fitting, for each draw of a round, as a multiple of that of making the draw


class Clock:
    """The host's limit on time. Without one, and without a callback that ends the run, a key fixes the result."""

    def __init__(self, max_seconds: Any, stopwatch: Stopwatch):
        if max_seconds is not None and max_seconds != math.inf:
            check_range(max_seconds, "max_seconds", 0, math.inf)
        self.max_seconds = math.inf if max_seconds is None else float(max_seconds)
        self.stopwatch = stopwatch
        self.seconds_to_draw = 0.0  # one point, without evaluating it
        self.hurried = False  # it has changed a decision, so an unbroken run would differ from here on
        self.called_off = False

    @property
    def needs_timing(self) -> bool:
        """A first call says little about the cost of an evaluation, since it compiles or starts workers."""
        return self.stopwatch.calls < 2 and self.max_seconds < math.inf

    def allowance(self, wanted: float, share: float, evaluations_each: float, arithmetic: float) -> float:
        seconds = share * self.max_seconds - (time.monotonic() - self.stopwatch.began)
        timed = self.stopwatch.calls > 1 and self.stopwatch.seconds_each < math.inf
        evaluating = self.stopwatch.seconds_each * evaluations_each if timed else 0
        each = max(evaluating + arithmetic * self.seconds_to_draw, 1e-12)
        self.hurried |= seconds < wanted * each
        return min(wanted, max(seconds, 0) / each)

    def call_off(self) -> None:
        """As if the time were up."""
        self.max_seconds = 0.0
        self.hurried = self.called_off = True


class Budget(NamedTuple):
    """The limits, as they stand after `spent` evaluations, for a proposal whose draws have this `price`."""

    target_ess: float
    limit: int | None  # of evaluations, if the user gave one
    clock: Clock | None = None
    spent: Count = 0
    price: Price = Price()

    @classmethod
    def of(cls, target_ess: Any, max_evaluations: Any) -> Self:
        for name, value in (("target_ess", target_ess), ("max_evaluations", max_evaluations)):
            if is_traced(value):
                raise TypeError(
                    f"{name} sets the size of the result, so it must be a Python number; got a traced value"
                )
        check_range(target_ess, "target_ess", 1, math.inf)
        limit = None if max_evaluations is None else as_count(max_evaluations, "max_evaluations", MIN_EVALUATIONS)
        return cls(float(target_ess), limit)

    def after(self, spent: Count) -> Self:
        return self._replace(spent=spent)

    @property
    def max_evaluations(self) -> int:
        return self.limit or self.price.default_budget

    @property
    def max_draws(self) -> float:
        return self.max_evaluations / self.price.usual

    @property
    def draws_spent(self) -> Scalar:
        return self.spent / self.price.usual

    def allowance(self, wanted: Any, share: Any = 1.0, arithmetic: float = 0) -> Count:
        """How many of the `wanted` draws fit in the first `share` of both limits.

        Each may come with `arithmetic` times the work of making a draw.
        """
        xp = namespace(self.spent, wanted)
        left = self._left(share) - (self.price.most - 1)
        allowed = xp.maximum(xp.minimum(wanted, left / self.price.usual), 0)
        if self.clock is not None:
            allowed = self.clock.allowance(allowed, share, self.price.usual, arithmetic)
        return as_count_array(xp, allowed)

    def allows(self, wanted: Any, share: Any = 1.0) -> Flag:
        return self.allowance(wanted, share) + 1 > wanted

    def sure_of(self, wanted: Count) -> Count:
        """How many of the `wanted` draws fit, even if each takes the most that one can."""
        xp = namespace(self.spent, wanted)
        return as_count_array(xp, xp.clip(self._left(1.0) / self.price.most, 0, wanted))

    def has_time_to_fit(self, draws: Count) -> bool:
        return self.clock is None or self.clock.allowance(draws, FIT_SHARE, self.price.usual, EM_COST) >= draws

    def evaluations(self, share: Any) -> Allowance:
        """What a procedure that counts its own evaluations may take."""
        clock = self.clock
        if clock is None:
            return Allowance(self._left(share))
        return Allowance(self._left(share), lambda more: np.bool_(clock.allowance(more, share, 1, 0) >= more))

    @property
    def is_used_up(self) -> Flag:
        return self._left(1.0) < self.price.most - 1 + self.price.usual

    def _left(self, share: Any) -> Scalar:
        return share * float(self.max_evaluations) - self.spent


def budget_for(problem: Problem, state: State, budget: Budget) -> Budget:
    return budget._replace(spent=state.ledger.spent, price=state.proposal.price(problem.target))
