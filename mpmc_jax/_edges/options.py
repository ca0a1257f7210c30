"""The options of `sample`, as the front ends take them."""

from collections.abc import Collection
from typing import Any

from .._mixtures.base import Mixture
from .._proposals.base import Proposal
from .._sample import driver


def check_options(
    options: Collection[str], caller: str, setter: str, taken: tuple[str, ...], is_catalogue: bool = False
) -> None:
    """Refuse those that `sample` does not have, and those that are `taken` because the model or prior sets them."""
    for name in options:
        if name in taken:
            raise TypeError(f"{name} is not an option here, since the {setter} sets it")
    driver.check_options(options, caller, taken, ("keep",) if is_catalogue else ())


def is_proposal(initial: Any) -> bool:
    """Whether it lies in the sampler's own coordinates already, so that a front end passes it on as it is."""
    return isinstance(initial, Proposal | Mixture)
