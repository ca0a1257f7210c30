"""What reusing the draws of adaptation costs the evidence."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ._mixtures.base import Mixture
from ._update import UpdateRule


def recycling_bias(mixture: Mixture, rule: UpdateRule, ess: Float[Array, ""]) -> Float[Array, ""]:
    """Roughly how far a recycled log Z is too low: the number of fitted parameters over the ESS.

    A proposal is too high at the draws that it was fitted to, by the same optimism that Akaike's criterion corrects.
    """
    fitted = jax.tree.leaves(eqx.filter(mixture if rule.adapt_components else mixture.alpha, eqx.is_inexact_array))
    # Entries that stay at zero, such as the upper half of a Cholesky factor, are not parameters.
    counts = sum((leaf != 0).reshape(len(leaf), -1).sum(1) for leaf in fitted)
    return (jnp.sum(jnp.where(mixture.alpha > 0, counts, 0)) - 1).astype(ess.dtype) / jnp.maximum(ess, 1)
