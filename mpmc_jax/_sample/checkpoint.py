"""Keep the state of `sample` in a file, and resume from it."""

import dataclasses
import os
import time
from typing import Any, Self

import equinox as eqx
import jax
import numpy as np

from .._result import Result
from .._status import StopReason
from .._storage import read, write
from . import stages
from .components import Components
from .stages import Round
from .state import Pooled, Score, State, Step
from .workspace import Workspace

_SAVING_SHARE = 0.1  # of the time, at most
_RECORDS = (Components, Round, Pooled, Score, Step)


class Checkpoint:
    """A context in which `note` follows each round. Leaving it by an exception saves the last complete round."""

    def __init__(self, path: Any, work: Workspace):
        if path is not None and not isinstance(path, str | os.PathLike):
            raise TypeError(f"checkpoint must be a file path; got {type(path).__name__}")
        self._path: Any = path
        self._work = work
        self._latest: State | None = None
        self._unsaved, self._next_save = False, 0.0

    def __enter__(self) -> Self:
        if self._path is not None:
            if os.path.exists(self._path):
                self._resume()
            self.note()
        return self

    def __exit__(self, kind: Any, *_: Any) -> None:
        if kind is not None and self._unsaved:
            self._save()

    def note(self) -> None:
        if self._path is None:
            return
        state = self._work.state
        # What a deadline forced is not kept, so that a resumed run equals an unbroken one.
        if not self._work.hurried or self._latest is None:
            # Rounds replace the state's fields and never change them in place, so a shallow copy is a snapshot.
            self._latest, self._unsaved = dataclasses.replace(state), True
        if self._unsaved and state.phase != "done" and time.monotonic() >= self._next_save:
            self._save()

    def finish(self, result: Result) -> None:
        if self._path is not None:
            self._save(result)

    def _save(self, result: Result | None = None) -> None:
        """`load` gives the result of a finished run, and the current mixture of an unfinished one."""
        assert self._latest is not None
        began, components = time.monotonic(), self._latest.components
        budget = self._work.problem.max_evaluations
        progress = {"problem": self._description(), "budget": budget, "state": vars(self._latest)}
        if jax.process_index() == 0:
            shown = components.mixture(components.size, self._work.problem.dtype) if result is None else result
            write(self._path, shown, progress)
        self._unsaved, self._next_save = False, began + (time.monotonic() - began) / _SAVING_SHARE

    def _description(self) -> dict[str, Any]:
        problem = self._work.problem
        bounds, layout = problem.bounds, problem.target.space.layout
        return {
            "dtype": str(problem.dtype),
            "position's structure": f"{layout.names()}",
            "bounds": None if bounds is None else np.array([bounds.lower, bounds.upper]).tobytes().hex(),
            "periodic": None if bounds is None else np.asarray(bounds.periodic).tolist(),
            "has_aux": problem.target.has_aux,
        }

    def _gives_same_values(self, state: State) -> bool:
        """A function cannot be compared, so compare its values at the latest points that it was given."""
        work = self._work
        if state.witnesses is None:
            return True
        cut, u, before = state.witnesses
        now = work.call(stages.evaluate, work.problem.target_at(cut), u)[0]
        if state.noisy:
            again = work.call(stages.evaluate, work.problem.target_at(cut), u)[0]
            return bool(np.nanmedian(np.abs(now - before)) <= 5 * np.nanmedian(np.abs(now - again)))
        rounding = 1e3 * np.finfo(work.problem.dtype).eps if work.problem.dtype == np.float64 else 4e-6
        return bool(np.allclose(now, before, rtol=rounding, atol=100 * rounding))

    def _resume(self) -> None:
        work = self._work
        layout = work.problem.target.space.layout
        aux = eqx.filter_eval_shape(stages.evaluate, work.target, work.problem.position[None])[1]
        _, progress = read(self._path, like=(*_RECORDS, layout.treedef.unflatten([0] * len(layout.shapes)), aux))
        if not isinstance(progress, dict) or "state" not in progress:
            raise ValueError(f"checkpoint must be a file that sample wrote; got {self._path}, which came from save")
        ours = self._description()
        differing = [name for name in ours if ours[name] != progress["problem"][name]]
        if differing:
            self._refuse(f"its {differing[0]} differs")
        state = State(**jax.tree.map(_on_host, progress["state"]))
        if not self._gives_same_values(state):
            self._refuse("logdensity_fn or args gives other values")
        if state.phase == "done" and state.stop != StopReason.FAILURE:
            # Drawing ends at once, unless the target or the budget has been raised. A larger budget may mend a check.
            doubtful = state.missed or not state.checked
            state.phase = "check" if doubtful and work.problem.max_evaluations > progress["budget"] else "draw"
        work.state = state

    def _refuse(self, reason: str) -> None:
        raise ValueError(
            f"checkpoint {self._path} is from a different problem: {reason}. Use another path, or delete it"
        )


def _on_host(leaf: Any) -> Any:
    return np.asarray(leaf) if isinstance(leaf, jax.Array) else leaf
