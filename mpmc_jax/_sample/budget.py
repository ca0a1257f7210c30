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


class Budget:
    def __init__(self, target_ess: Any, max_evaluations: Any, max_seconds: Any):
        check_range(target_ess, "target_ess", 1, math.inf)
        self.target_ess = float(target_ess)
        self.max_evaluations = as_count(max_evaluations, "max_evaluations", MIN_EVALUATIONS)
        if max_seconds is not None and max_seconds != math.inf:
            check_range(max_seconds, "max_seconds", 0, math.inf)
        self.max_seconds = math.inf if max_seconds is None else float(max_seconds)
        self.spent = 0
        self.hurried = False  # the clock has changed a decision, so an unbroken run would differ from here on
        self._began, self._seconds_each, self._calls = time.monotonic(), math.inf, 0

    @property
    def needs_timing(self) -> bool:
        """A first call says little about the cost of an evaluation, since it compiles or starts workers."""
        return self._calls < 2 and self.max_seconds < math.inf

    def late(self) -> bool:
        """Whether fitting has had its share of the time. An allowance counts only the target's time, and not EM's."""
        late = time.monotonic() - self._began > FIT_SHARE * self.max_seconds
        self.hurried |= late
        return late

    def allowance(self, wanted: float, share: float = 1.0) -> int:
        """How many of the `wanted` evaluations fit in the first `share` of both limits."""
        by_count = max(min(wanted, share * self.max_evaluations - self.spent), 0)
        seconds = share * self.max_seconds - (time.monotonic() - self._began)
        by_time = 0 if seconds <= 0 else math.inf if self._calls < 2 else seconds / self._seconds_each
        self.hurried |= by_time < by_count
        return int(min(by_count, by_time))

    def allows(self, wanted: float, share: float = 1.0) -> bool:
        return self.allowance(wanted, share) + 1 > wanted

    @contextlib.contextmanager
    def spending(self, evaluations: int) -> Iterator[None]:
        began = time.monotonic()
        yield
        self._seconds_each = max(min(self._seconds_each, (time.monotonic() - began) / evaluations), 1e-12)
        self.spent, self._calls = self.spent + evaluations, self._calls + 1

    def limit_reached(self) -> StopReason:
        return StopReason.MAX_SECONDS if self.spent < self.max_evaluations else StopReason.MAX_EVALUATIONS
