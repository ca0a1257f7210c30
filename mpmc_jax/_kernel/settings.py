"""The options of a step, checked once and shared by `MPMC`, `run` and `replicate`."""

import dataclasses
from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, Int

from .._base.arrays import rounded
from .._base.devices import automatic_mesh
from .._base.inputs import as_count, as_flag, check_range, is_traced
from .._base.modules import Module, replace
from .._base.program import Program
from .._base.tiles import MAX_DRAWS
from .._mixtures.base import Mixture, check_mixture
from .._mixtures.bernoulli import check_same_measure
from .._mixtures.em import UpdateRule
from .._proposals.mixture import MixtureProposal
from .._targets.layout import Layout
from .._targets.space import Space


def as_draw_count(value: Any, name: str) -> int:
    count = as_count(value, name)
    if count > MAX_DRAWS:
        raise ValueError(f"{name} must be at most {MAX_DRAWS:,}; got {count:,}")
    return count


def _optional_number(value: Any, name: str, high: float) -> Any:
    """Traced, so that another value does not compile again. None or zero turns the option off."""
    if value is None:
        return None
    check_range(value, name, 0, high)
    return jnp.float32(value) if is_traced(value) else np.float32(value) if value else None


class Settings(Module):
    """See `run` for what each option means."""

    num_samples: int
    _: dataclasses.KW_ONLY
    rao_blackwell: Any = True  # it may be traced, so that one program serves both updates
    defensive: Mixture | None = None
    defensive_weight: Any = 0.1
    mesh: Mesh | None = None
    focus: Callable | None = None
    tempering: Any = None
    like: Any = None
    quasi: bool = False
    rule: UpdateRule = UpdateRule()  # set from the four options below
    adapt_nu: dataclasses.InitVar[bool] = False
    adapt_components: dataclasses.InitVar[bool] = True
    shrinkage: dataclasses.InitVar[float | None] = None
    em_passes: dataclasses.InitVar[int] = 1

    def __post_init__(self, adapt_nu: bool, adapt_components: bool, shrinkage: float | None, em_passes: int) -> None:
        self.num_samples = as_draw_count(self.num_samples, "num_samples")
        flag = self.rao_blackwell
        if not (is_traced(flag) and jnp.shape(flag) == () and jnp.result_type(flag) == np.bool_):
            self.rao_blackwell = as_flag(flag, "rao_blackwell")
        self.quasi = as_flag(self.quasi, "quasi")
        if self.defensive is not None:
            check_mixture(self.defensive, "defensive", single_for="defensive")
        weight = self.defensive_weight
        if not callable(weight):
            check_range(weight, "defensive_weight", 0, 1)
            weight = weight if is_traced(weight) else np.asarray(weight, float)
        self.defensive_weight = None if self.defensive is None else weight
        self.mesh = None if self.mesh is None else automatic_mesh(self.mesh)
        if self.focus is not None and not callable(self.focus):
            raise TypeError(f"focus must be a function of one sample; got {type(self.focus).__name__}")
        self.tempering = _optional_number(self.tempering, "tempering", 1)
        self.like = None if self.like is None else Layout.of(self.like, "like")[0]
        flags = as_flag(adapt_components, "adapt_components"), as_flag(adapt_nu, "adapt_nu")
        shrinkage = _optional_number(shrinkage, "shrinkage", np.inf)
        self.rule = UpdateRule(*flags, shrinkage, passes=as_count(em_passes, "em_passes"))

    def space_for(self, mixture: Any) -> Space:
        """Check the mixture against the options, and say what positions look like."""
        check_mixture(mixture, "mixture")
        self.rule.check(mixture)
        check_same_measure((mixture, self.defensive), "mixture and defensive")
        p = mixture.dim
        if self.defensive is not None and self.defensive.dim != p:
            raise ValueError(f"defensive must have the mixture's {p} dimensions; got {self.defensive.dim}")
        if self.like is not None and self.like.size != p:
            raise ValueError(f"like must hold {p} numbers, as many as the mixture has dimensions; got {self.like.size}")
        return Space(self.like or Layout.vector(p))

    def traced(self, space: Space, dtype: Any) -> Self:
        """With the user's functions as they are now."""
        focus, weight = self.focus, self.defensive_weight
        if focus is not None:
            focus = Program(focus, jax.eval_shape(space.position, np.zeros(space.layout.size, dtype)))
        return replace(self, focus=focus, defensive_weight=Program(weight, np.int32(0)) if callable(weight) else weight)

    def holds_draws(self, mixture: Mixture) -> bool:
        """Whether the update needs all of a step's draws at once, and not just their running sums."""
        revisits = self.tempering is not None or self.focus is not None or self.rule.passes > 1
        return revisits or self.rule.needs_draws(mixture)

    def labels_to_fit(self, labels: Int[Array, "n"]) -> Int[Array, "n"] | None:
        """As `memberships` takes them."""
        if isinstance(self.rao_blackwell, bool):
            return None if self.rao_blackwell else labels
        return jnp.where(self.rao_blackwell, -1, labels)

    def proposal(self, mixture: Mixture, step: Int[Array, ""]) -> MixtureProposal:
        if self.defensive is None:
            return MixtureProposal(mixture)
        dtype = mixture.alpha.dtype
        weight = self.defensive_weight(step) if callable(self.defensive_weight) else self.defensive_weight
        if jnp.shape(weight) != ():
            raise ValueError(f"defensive_weight must give one number for each step; got shape {jnp.shape(weight)}")
        return MixtureProposal(mixture, rounded(self.defensive, dtype), jnp.clip(jnp.asarray(weight, dtype), 0, 1))
