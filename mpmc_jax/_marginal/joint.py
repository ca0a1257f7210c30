"""One group's joint log density, on unconstrained latents."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PyTree

from .._base.modules import Module
from .._base.program import Program
from .._catalogue.groups import Entry


class Joint(Module):
    """Points are columns."""

    program: Program  # from (params, entry, u) to the log density with its Jacobian, and whether u is resolved
    widest: int = eqx.field(static=True)  # the size of the largest array that one evaluation makes
    has_bounds: bool = eqx.field(static=True)

    def values(self, params: PyTree, entry: Entry, u: Float[Array, "p n"], depth: float = jnp.inf) -> Float[Array, "n"]:
        """NaN counts as zero density. Points that lie over `depth` nats below the highest have no derivative."""
        return _guarded((self, params, entry, u), depth=depth)

    def raw(self, params: PyTree, entry: Entry, u: Float[Array, "p n"]) -> tuple[Float[Array, "n"], Bool[Array, "n"]]:
        """Also whether floating point can tell each point from the bounds."""
        return jax.vmap(lambda point: self.program((params, entry, point)), 1)(u)


@eqx.filter_custom_jvp
def _guarded(inputs: tuple, *, depth: float) -> Float[Array, "n"]:
    values = _plain(*inputs)
    return jnp.where(jnp.isnan(values), -jnp.inf, values)


@_guarded.def_jvp
def _guarded_derivative(primals: tuple, tangents: tuple, *, depth: float) -> tuple[Array, Array]:
    """Far points move to the highest: a zero cotangent times the NaN gradient of an overflow would be NaN."""
    (inputs,) = primals
    values = _guarded(inputs, depth=depth)
    is_alive = jnp.isfinite(values) & (values > values.max() - depth)

    def where_alive(joint: Joint, params: PyTree, entry: Entry, u: Array) -> Array:
        safe = jnp.where(is_alive[None], u, u[:, values.argmax(), None])
        return jnp.where(is_alive, _plain(joint, params, entry, safe), 0)

    changes: Any = eqx.filter_jvp(where_alive, inputs, tangents[0])[1]
    return values, jnp.zeros_like(values) if changes is None else changes


def _plain(joint: Joint, params: PyTree, entry: Entry, u: Float[Array, "p n"]) -> Float[Array, "n"]:
    return joint.raw(params, entry, u)[0]
