"""Fit one chunk of a group, in batches or on the host, and report it as the user asked."""

import contextlib
import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Int, PyTree

from .._base.arrays import AnyArray
from .._base.capacity import take_rows
from .._base.modules import replace
from .._base.noise import Seed, threefry
from .._base.packed import Packed
from .._base.program import Program
from .._results.result import Result, replicate_at
from .._sample.problem import unchanged
from .._weights.status import Status
from .batches import Batched, Hardware, Workers
from .catalogue import Catalogue
from .data import Members
from .doubts import Doubts
from .groups import Entry, Group
from .host import Host, failed_like, in_space_of
from .schedule import Stages
from .state import TILE, Member, Sizes
from .tasks import Tasks, posed_for

# A chunk's members learn from each other, so its size follows from the problem, and never from the number of cores.
_CHUNK = (32, 512)
_ACCELERATOR_CHUNK = 16  # times as many
_CHUNK_BYTES = 2**27  # of results
_LIVE_ARRAYS = 6  # of a stage's widest kinds, at one time


class Settings(NamedTuple):
    seed: Seed
    host: Host
    keep: Callable[[Result], PyTree] | None
    batch_size: int | None
    mesh: Any

    def seeds(self, members: Members) -> Int[np.ndarray, "members 2"]:
        numbers = members.astype(np.uint32)
        return np.stack(threefry(self.seed, numbers, np.zeros_like(numbers)), 1)


class Chunk(NamedTuple):
    members: Members
    rows: PyTree  # along a first axis
    doubts: Doubts
    witness: tuple[int, Result] | None  # a reliable member and its unreported result, by which a checkpoint is known


class OnHost:
    """One data set after another."""

    def __init__(self, catalogue: Catalogue, settings: Settings):
        self._catalogue = catalogue
        self._settings = settings

    def chunks(self, members: Members, done: np.ndarray) -> Iterator[Chunk]:
        for member in members[~done[members]]:
            yield self._fit(int(member))

    def _fit(self, member: int) -> Chunk:
        catalogue, settings = self._catalogue, self._settings
        members = np.array([member])
        (seed,) = settings.seeds(members)
        try:
            posed = catalogue.posed(member)
            problem = posed.problem()
        except ValueError as error:
            doubts = Doubts.of_error(member, error)
            posed = catalogue.first_sound()
            problem = posed.problem()
            row = failed_like(settings.host.cheapest().fit(seed, problem, None))
        else:
            doubts = Doubts()
            row = settings.host.fit(seed, problem, posed.initial)
        result = jax.device_get(problem.origin.reported(row))
        rows = _stacked([result if settings.keep is None else settings.keep(result)])
        if not doubts.causes:
            doubts = Doubts.of(members, result.status[None], lambda _: result.message)
        return Chunk(members, rows, doubts, (member, row) if result.reliable else None)


class InBatches(contextlib.AbstractContextManager):
    """A group's compiled programs, and the threads that run them."""

    def __init__(self, catalogue: Catalogue, settings: Settings, group: Group, tasks: Tasks, example: Entry):
        self._catalogue = catalogue
        self._settings = settings
        self._group = group
        problem = tasks.shapes.problem
        sizes = Sizes.of(problem.dim, settings.host.budget.target_ess)
        row_bytes = sizes.rows * (problem.dim + 2) * problem.dtype.itemsize
        tile_bytes = TILE * (problem.target.widest + sizes.modes * problem.dim) * problem.dtype.itemsize
        working_bytes = _LIVE_ARRAYS * (row_bytes + tile_bytes)
        hardware = Hardware.of(settings.mesh, settings.batch_size, len(group.members), working_bytes)
        self._size = int(np.clip(_CHUNK_BYTES // row_bytes, *_CHUNK))
        if hardware.vectorised:
            self._size *= _ACCELERATOR_CHUNK
        hardware = hardware._replace(batch_size=min(hardware.batch_size, self._size))
        self._workers = Workers(hardware)
        self._stages = Stages(tasks, example, settings.host.budget, sizes, self._workers)
        self._keep_on_host = None
        self._report = None
        inputs = jax.eval_shape(Packed.unpacked, self._stages.row), example
        if settings.keep is not None:
            try:
                self._report = self._batched(settings.keep, inputs)
            except Exception:  # if it is at fault, it raises again when it is called in earnest
                self._keep_on_host = settings.keep
        if self._report is None and catalogue.call != "sample":
            self._report = self._batched(unchanged, inputs)

    def __exit__(self, *error: Any) -> None:
        self._workers.__exit__(*error)

    def _batched(self, keep: Callable, inputs: tuple[Result, Entry]) -> Batched:
        def report(inputs: tuple[Result, Entry]) -> tuple[AnyArray, PyTree]:
            row, entry = inputs
            result = posed_for(self._catalogue, entry).reported(row)
            return result.status, keep(result)

        program = Program(report, inputs)
        return Batched(_applied, self._workers, (program,), None, self._stages.row, Packed.of(inputs[1]))

    def chunks(self, members: Members, done: np.ndarray) -> Iterator[Chunk]:
        for chunk in np.array_split(members, math.ceil(len(members) / self._size)):
            if not done[chunk].all():
                yield self._fit(chunk[~done[chunk]])

    def _fit(self, members: Members) -> Chunk:
        entries = self._group.entries(self._catalogue, members)
        ended, packed = self._stages.run(entries, self._settings.seeds(members))
        results = packed.unpacked()
        errors = Doubts()
        for place in np.flatnonzero(results.status != Status.OK):
            errors += self._redo(int(members[place]), take_rows(ended, place), results, place)

        status, rows = results.status, results
        if self._report is not None:
            inputs = packed, Packed.of(entries, stacked=True)
            status, rows = (output.unpacked() for output in self._workers.mapped(self._report, len(members), *inputs))
        if self._keep_on_host is not None:
            rows = _stacked([self._keep_on_host(replicate_at(rows, place)) for place in range(len(members))])

        def message(place: int) -> str:
            return replace(replicate_at(results, place), status=status[place], _call=self._catalogue.call).message

        explained = np.where(np.isin(members, errors.members), Status.OK, status)
        reliable = np.flatnonzero(status == Status.OK)
        witness = (int(members[reliable[0]]), replicate_at(results, reliable[0])) if len(reliable) else None
        return Chunk(members, rows, errors + Doubts.of(members, explained, message), witness)

    def _redo(self, member: int, ended: Member, results: Result, place: int) -> Doubts:
        """Write the host's result over a flagged one. It cannot help a data set whose NaNs leave no density."""
        catalogue, host = self._catalogue, self._settings.host
        spent = int(ended.ledger.spent)
        if not host.can_afford(spent) or (results.ess[place] == 0 and catalogue.data.has_nan(member)):
            return Doubts()
        space = replicate_at(results, place)._sources[0].space
        try:
            posed = catalogue.posed(member)
            problem = posed.problem()
            if problem.space.free != space.free:
                raise ValueError("equal bounds can fix a coordinate only if all the data sets share them")
        except ValueError as error:
            return Doubts.of_error(member, error)
        modes = ended.search.modes
        row = in_space_of(host.fit(ended.ledger.seed, problem, posed.initial, spent, modes.points[modes.held]), space)
        for whole, new in zip(jax.tree.leaves(results), jax.tree.leaves(row), strict=True):
            whole[place] = new
        return Doubts()


def _applied(program: Program, _: None, row: Result, entry: Entry) -> tuple:
    return program((row, entry))


def _stacked(values: list[PyTree]) -> PyTree:
    try:
        return jax.tree.map(lambda *leaves: np.stack(leaves), *values)
    except ValueError as error:
        raise ValueError(f"keep must return the same structure and shapes for every data set: {error}") from None
