"""What every front end hands to the sampler."""

from collections.abc import Callable
from typing import Any, NamedTuple, Self

from jaxtyping import PyTree

from .._results.result import Result

PROBLEM_OPTIONS = ("scale", "bounds", "periodic", "gradient", "has_aux", "batch_size", "mesh")


class Problem(NamedTuple):
    inputs: tuple
    options: dict[str, Any]
    prior_draws: PyTree
    report: Callable[[Result], Result]
    example: PyTree

    @classmethod
    def of(
        cls,
        logdensity_fn: Callable,
        position: Any,
        args: tuple = (),
        *,
        prior_draws: PyTree = None,
        report: Callable[[Result], Result] = lambda result: result,
        example: PyTree = None,
        **options: Any,
    ) -> Self:
        """`options` are those of `PROBLEM_OPTIONS`.

        Args:
            prior_draws: positions along a first axis, from which the search for modes also starts.
            report: turns a result in the sampler's coordinates into the one that the user gets.
            example: of a reported sample, so that a checkpoint can rebuild the user's own classes.
        """
        return cls((logdensity_fn, position, args), options, prior_draws, report, example)


def split_options(options: dict[str, Any]) -> tuple[dict[str, Any], dict[str, Any]]:
    """The options of `sample` that describe the problem, and those that say how to solve it."""
    describing = {name: value for name, value in options.items() if name in PROBLEM_OPTIONS}
    return describing, {name: value for name, value in options.items() if name not in describing}
