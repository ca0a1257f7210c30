"""What `sample` must reach, what it may spend on that, and what it has spent."""

import contextlib
import math
import time
from collections.abc import Iterator
from typing import Any

from .._base.inputs import as_count, check_range
from .._weights.status import StopReason

MIN_EVALUATIONS = 100
# By the end of each part, this share of both limits may be gone. The final draw takes the rest.
FIND_SHARE, FIT_SHARE, CHECK_SHARE = 0.35, 0.6, 0.9
EM_COST = 15  # the arithmetic of fitting, for each draw of a round, as a multiple of that of making the draw


class Budget:
    def __init__(self, target_ess: Any, max_evaluations: Any, max_seconds: Any):
        check_range(target_ess, "target_ess", 1, math.inf)
        self.target_ess = float(target_ess)
        self.max_evaluations = as_count(max_evaluations, "max_evaluations", MIN_EVALUATIONS)
        if max_seconds is not None and max_seconds != math.inf:
            check_range(max_seconds, "max_seconds", 0, math.inf)
        self.max_seconds = math.inf if max_seconds is None else float(max_seconds)
        self.spent, self.seconds_to_draw = 0, 0.0
        self.hurried = False  # the clock has changed a decision, so an unbroken run would differ from here on
        self._began, self._seconds_each, self._calls = time.monotonic(), math.inf, 0

    @property
    def needs_timing(self) -> bool:
        """A first call says little about the cost of an evaluation, since it compiles or starts workers."""
        return self._calls < 2 and self.max_seconds < math.inf

    def allowance(self, wanted: float, share: float = 1.0, arithmetic: float = 0) -> int:
        """How many of the `wanted` evaluations fit in the first `share` of both limits.

        Each may come with `arithmetic` times the work of making a draw.
        """
        by_count = max(min(wanted, share * self.max_evaluations - self.spent), 0)
        return int(self._by_time(by_count, share, arithmetic))

    def allows(self, wanted: float, share: float = 1.0) -> bool:
        return self.allowance(wanted, share) + 1 > wanted

    def has_time_to_fit(self, draws: int) -> bool:
        return self._by_time(draws, FIT_SHARE, EM_COST) >= draws

    def _by_time(self, wanted: float, share: float, arithmetic: float) -> float:
        seconds = share * self.max_seconds - (time.monotonic() - self._began)
        each = (self._seconds_each if self._calls > 1 else 1e-12) + arithmetic * self.seconds_to_draw
        self.hurried |= seconds < wanted * each
        return min(wanted, max(seconds, 0) / each)

    @contextlib.contextmanager
    def spending(self, evaluations: int) -> Iterator[None]:
        began = time.monotonic()
        yield
        self._seconds_each = max(min(self._seconds_each, (time.monotonic() - began) / evaluations), 1e-12)
        self.spent, self._calls = self.spent + evaluations, self._calls + 1

    def limit_reached(self) -> StopReason:
        return StopReason.MAX_SECONDS if self.spent < self.max_evaluations else StopReason.MAX_EVALUATIONS
