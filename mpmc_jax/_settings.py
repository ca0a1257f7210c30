"""The options of a step, checked once and shared by `MPMC`, `run` and `replicate`."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, Float, Int

from ._inputs import as_count, as_flag, check_range, is_traced
from ._mixtures.base import Mixture, check_mixture
from ._mixtures.bernoulli import check_same_measure
from ._proposal import Proposal
from ._space import Layout, Space
from ._tiles import MAX_DRAWS, automatic_mesh
from ._update import UpdateRule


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


class Settings(eqx.Module):
    """See `run` for what each option means."""

    num_samples: int
    rao_blackwell: bool
    defensive: Mixture | None
    defensive_weight: Any
    mesh: Mesh | None
    focus: Callable | None
    tempering: Float[Array, ""] | None
    em_passes: int
    rule: UpdateRule
    layout: Layout | None

    def __init__(
        self,
        num_samples: int,
        *,
        rao_blackwell: bool = True,
        defensive: Mixture | None = None,
        defensive_weight: float | Callable = 0.1,
        mesh: Mesh | None = None,
        adapt_nu: bool = False,
        adapt_components: bool = True,
        focus: Callable | None = None,
        tempering: float | None = None,
        shrinkage: float | None = None,
        em_passes: int = 1,
        like: Any = None,
    ):
        self.num_samples = as_draw_count(num_samples, "num_samples")
        self.rao_blackwell = as_flag(rao_blackwell, "rao_blackwell")
        if defensive is not None:
            check_mixture(defensive, "defensive")
            defensive._require_single("defensive")
        weight: Any = defensive_weight
        if not callable(weight):
            check_range(weight, "defensive_weight", 0, 1)
            weight = weight if is_traced(weight) else np.asarray(weight, float)
        self.defensive = defensive
        self.defensive_weight = None if defensive is None else weight
        self.mesh = None if mesh is None else automatic_mesh(mesh)
        if focus is not None and not callable(focus):
            raise TypeError(f"focus must be a function of one sample; got {type(focus).__name__}")
        self.focus = focus
        self.tempering = _optional_number(tempering, "tempering", 1)
        self.em_passes = as_count(em_passes, "em_passes")
        self.rule = UpdateRule(
            as_flag(adapt_components, "adapt_components"),
            as_flag(adapt_nu, "adapt_nu"),
            _optional_number(shrinkage, "shrinkage", np.inf),
        )
        self.layout = None if like is None else Layout.of(like, "like")[0]

    def space_for(self, mixture: Any) -> Space:
        """Check the mixture against the options, and say what positions look like."""
        check_mixture(mixture, "mixture")
        self.rule.check(mixture)
        check_same_measure((mixture, self.defensive), "mixture and defensive")
        p = mixture.dim
        if self.defensive is not None and self.defensive.dim != p:
            raise ValueError(f"defensive must have the mixture's {p} dimensions; got {self.defensive.dim}")
        if self.layout is not None and self.layout.size != p:
            raise ValueError(
                f"like must hold {p} numbers, as many as the mixture has dimensions; got {self.layout.size}"
            )
        return Space(self.layout or Layout.vector(p))

    def holds_draws(self, mixture: Mixture) -> bool:
        """Whether the update needs all of a step's draws at once, and not just their running sums."""
        revisits = self.tempering is not None or self.focus is not None or self.em_passes > 1
        return revisits or self.rule.needs_draws(mixture)

    def proposal(self, mixture: Mixture, step: Int[Array, ""]) -> Proposal:
        if self.defensive is None:
            return Proposal(mixture)
        dtype = mixture.alpha.dtype
        weight = self.defensive_weight(step) if callable(self.defensive_weight) else self.defensive_weight
        if jnp.shape(weight) != ():
            raise ValueError(f"defensive_weight must give one number for each step; got shape {jnp.shape(weight)}")
        defensive = jax.tree.map(
            lambda leaf: leaf.astype(dtype) if eqx.is_inexact_array(leaf) else leaf, self.defensive
        )
        return Proposal(mixture, defensive, jnp.clip(jnp.asarray(weight, dtype), 0, 1))
