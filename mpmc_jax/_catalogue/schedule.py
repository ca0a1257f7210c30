"""Take a chunk of the catalogue through the stages, regrouping its members after each by what they need next."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import PyTree, UInt32

from .._base.capacity import take_rows
from .._base.packed import Packed
from .._base.program import Program
from .._sample.budget import Budget
from .batches import Batched, Workers
from .data import Members
from .draws import draw
from .finish import finish
from .fit import refit
from .groups import Entry
from .search import lessons, search
from .state import SURVEY, Due, Member, Sizes, Task
from .tasks import Tasks, part


class Stages:
    """The compiled programs of one group."""

    def __init__(self, tasks: Tasks, example: Entry, budget: Budget, sizes: Sizes, workers: Workers):
        problem = tasks.shapes.problem
        self._workers = workers
        self._first = Member.first(np.zeros(2, np.uint32), problem.dim, problem.dtype, sizes)
        self._own_part = Batched(_own_part, workers, (tasks.program, tasks.is_own), None, Packed.of(example))
        own = *self._own_part.examples, Packed.of(self._first)

        def batched(stage: Callable, shared: Any, *further: Packed) -> Batched:
            return Batched(_whole, workers, (stage, budget, sizes, tasks.shared), shared, *own, *further)

        self._search = batched(search, np.zeros((SURVEY, problem.dim), problem.dtype))
        self._draw = batched(draw, None)
        drawn = self._draw.examples[0]
        self._refit = batched(refit, None, drawn)
        self._finish = batched(finish, None, drawn)
        self.row = self._finish.examples[1]

    def run(self, entries: Entry, seeds: UInt32[np.ndarray, "members 2"]) -> tuple[Member, Packed]:
        """The members as they end and their results, both along a first axis.

        No member waits for another's further rounds: each pass runs one round of whatever is due for each.
        """
        count = len(seeds)
        hardware = self._workers.hardware
        (tasks,) = self._workers.mapped(self._own_part, count, Packed.of(entries, stacked=True))
        first = jax.tree.map(lambda leaf: np.broadcast_to(leaf, (count, *np.shape(leaf))), self._first)
        members = Packed.of(first._replace(ledger=first.ledger._replace(seed=seeds)), stacked=True)
        results = jax.tree.map(lambda leaf: np.empty((count, *leaf.shape), leaf.dtype), self.row)

        def advance(device: Any, due: Due, batch: Members, lent: np.ndarray) -> tuple[Packed, ...]:
            task, member = take_rows((tasks, members), hardware.filled(batch))
            if due == Due.SEARCH:
                return self._search(device, len(batch), lent, task, member)
            (drawn,) = self._draw(device, len(batch), None, task, member)
            stage = self._refit if due == Due.FIT else self._finish
            return stage(device, len(batch), None, task, member, drawn)

        while True:
            now = members.unpacked()
            due = np.where(now.due < Due.FIT, Due.SEARCH, now.due)  # they share a program
            lent = lessons(now.search.modes) if Due.SEARCH in due else None
            jobs = [
                (stage, batch, lent)
                for stage in (Due.SEARCH, Due.FINISH, Due.FIT)
                for batch in hardware.batches(np.flatnonzero(due == stage), now.ledger.spent)
            ]
            if not jobs:
                return now, results
            for (_, batch, _), (changed, *result) in zip(jobs, self._workers.each(advance, jobs), strict=True):
                _write(now, batch, changed.unpacked())
                if result:
                    _write(results, batch, *result)


def _write(whole: PyTree, batch: Members, part: PyTree) -> None:
    """Wherever the part is not None."""

    def write(new: np.ndarray | None, old: np.ndarray) -> None:
        if new is not None:
            old[batch] = new[: len(batch)]

    jax.tree.map(write, part, whole, is_leaf=lambda node: node is None)


def _own_part(program: Program, is_own: tuple[bool, ...], _: None, entry: Entry) -> tuple[Task]:
    return (part(program, is_own, entry),)


def _whole(stage: Callable, budget: Budget, sizes: Sizes, shared: Task, lent: Any, own: Task, *state: Any) -> tuple:
    return stage(budget, sizes, lent, eqx.combine(shared, own), *state)
