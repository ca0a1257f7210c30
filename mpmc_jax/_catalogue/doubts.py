"""The data sets whose results are unreliable, by cause."""

import dataclasses
from collections.abc import Callable
from typing import Self

import numpy as np
from jaxtyping import Int

from .._base.inputs import warn
from .._weights.status import Status, UnreliableResultWarning
from .data import Members

_LISTED = 10  # data sets for each cause


@dataclasses.dataclass(frozen=True)
class Doubts:
    """For each cause, its data sets and what is said of the first."""

    causes: dict[str, tuple[list[int], str]] = dataclasses.field(default_factory=dict)

    @classmethod
    def of(cls, members: Members, status: Int[np.ndarray, " members"], message: Callable[[int], str]) -> Self:
        """`message` is of a place among the members."""
        causes = {}
        for code in np.unique(status[status != Status.OK]):
            places = np.flatnonzero(status == code)
            causes[Status(code).name] = members[places].tolist(), message(int(places[0]))
        return cls(causes)

    @classmethod
    def of_error(cls, member: int, error: Exception) -> Self:
        return cls({"Not fitted": ([member], f"{error}.")})

    @property
    def members(self) -> list[int]:
        return [member for members, _ in self.causes.values() for member in members]

    def __add__(self, other: Self) -> Self:
        causes = dict(self.causes)
        for cause, (members, message) in other.causes.items():
            earlier, first = causes.get(cause, ([], message))
            causes[cause] = earlier + members, first
        return type(self)(causes)

    def warn(self, count: int) -> None:
        lines = [f"{len(self.members):,} of {count:,} data sets have unreliable results."]
        for cause, (members, message) in self.causes.items():
            listed = ", ".join(map(str, members[:_LISTED]))
            more = f" and {len(members) - _LISTED:,} more" if len(members) > _LISTED else ""
            lines.append(f"{cause}: {listed}{more}. Of number {members[0]}: {message}")
        if self.causes:
            warn("\n".join(lines), UnreliableResultWarning)
