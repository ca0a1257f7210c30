"""The options of `sample`, as the front ends take them."""

from collections.abc import Iterable
from typing import Any

from .._mixtures.base import Mixture
from .._proposals.base import Proposal
from .._sample.driver import sample

_OPTIONS = tuple(sample.__kwdefaults__ or ())


def check_options(options: Iterable[str], caller: str, setter: str, taken: tuple[str, ...]) -> None:
    """Refuse those that `sample` does not have, and those that are `taken` because the model or prior sets them."""
    for name in options:
        if name in taken:
            raise TypeError(f"{name} is not an option here, since the {setter} sets it")
        if name not in _OPTIONS:
            allowed = ", ".join(option for option in _OPTIONS if option not in taken)
            raise TypeError(f"{caller}() got an unexpected keyword argument {name!r}. The options are {allowed}")


def is_proposal(initial: Any) -> bool:
    """Whether it lies in the sampler's own coordinates already, so that a front end passes it on as it is."""
    return isinstance(initial, Proposal | Mixture)
