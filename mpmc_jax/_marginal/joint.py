"""One group's joint log density, on unconstrained latents."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PyTree

from .._base.modules import Module
from .._base.program import Program
from .._catalogue.groups import Entry
from .follow import DEEPEST

_MASSLESS = 100.0  # nats below the highest point


class Joint(Module):
    """Points are columns."""

    program: Program  # from (params, entry, u) to the log density with its Jacobian, and whether u is resolved
    widest: int = eqx.field(static=True)  # the size of the largest array that one evaluation makes
    has_bounds: bool = eqx.field(static=True)

    def values(self, params: PyTree, entry: Entry, u: Float[Array, "p n"], are_far: bool = False) -> Float[Array, "n"]:
        """NaN counts as zero density. If points `are_far`, those of no mass or that overflow have no derivative."""
        return _guarded((self, params, entry, u), are_far=are_far)

    def raw(self, params: PyTree, entry: Entry, u: Float[Array, "p n"]) -> tuple[Float[Array, "n"], Bool[Array, "n"]]:
        """Also whether floating point can tell each point from the bounds."""
        return jax.vmap(lambda point: self.program((params, entry, point)), 1)(u)


@eqx.filter_custom_jvp
def _guarded(inputs: tuple, *, are_far: bool) -> Float[Array, "n"]:
    values = _plain(*inputs)
    return jnp.where(jnp.isnan(values), -jnp.inf, values)


@_guarded.def_jvp
def _guarded_derivative(primals: tuple, tangents: tuple, *, are_far: bool) -> tuple[Array, Array]:
    """Points that have none move to the highest: a zero cotangent times NaN would be NaN."""
    (inputs,) = primals
    values = _guarded(inputs, are_far=are_far)
    is_alive = jnp.isfinite(values) & (values > values.max() - (_MASSLESS if are_far else DEEPEST))
    if are_far:
        joint, params, entry, u = jax.lax.stop_gradient(inputs)
        is_alive &= jnp.isfinite(jax.jvp(lambda u: _plain(joint, params, entry, u), (u,), (jnp.ones_like(u),))[1])
    best = jnp.where(is_alive, values, -jnp.inf).argmax()

    def where_alive(joint: Joint, params: PyTree, entry: Entry, u: Array) -> Array:
        safe = jnp.where(is_alive[None], u, u[:, best, None])
        return jnp.where(is_alive, _plain(joint, params, entry, safe), 0)

    changes: Any = eqx.filter_jvp(where_alive, inputs, tangents[0])[1]
    return values, jnp.zeros_like(values) if changes is None else changes


def _plain(joint: Joint, params: PyTree, entry: Entry, u: Float[Array, "p n"]) -> Float[Array, "n"]:
    return joint.raw(params, entry, u)[0]
