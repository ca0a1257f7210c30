"""Fit a shear to the values of the log density at weighted draws, by least squares on the log weights.

Along a curved ridge or a funnel, a mixture needs dozens of components. It also creeps outward, since weights show only
where the draws were too few. Values show the slope and the curvature too: where a shear can match them, it finds the
bulk from a corner of it, with a handful of terms and no sampling noise.
"""

import contextlib
from typing import Any, NamedTuple, Self

import numpy as np
from jaxtyping import Float, Int

from .._base.arrays import Points, Vector, assigned
from .._targets.shear import Shear

LEAST_GAIN = 0.01  # of the misfit, that a term must remove
SIGNIFICANCE = 12.0  # the same over the draws' ESS: the best of thousands of useless terms gains about 15
EXTRAPOLATION = 10.0  # times the reach of the draws, up to which the terms go on
NEGLIGIBLE_MISFIT = 0.002  # a variance of the log weights that is not worth a term
EXACT = 0.003  # the same, for a shear to be used. A ridge that is polynomial only nearby leaves a few times more
_ANCHOR = 0.01  # the weight of the draws' likelihood beside the misfit
_GROWTHS = (2, 8)  # times that terms are added: in each order that is tried, and then in the best
_TAILS = 4.0  # degrees of freedom of the residuals
_PASSES = 8  # of Levenberg and Marquardt's method, after each
_PROGRESS = 0.03  # of the loss, without which a descent ends
_DAMPINGS = 5  # tenfold steps, that are tried in each pass
_SHIFT, _STRETCH = 0, 1

Rows = Float[np.ndarray, "k n"]


class _Draws(NamedTuple):
    """In one order of the coordinates, and in widths from a centre."""

    order: Int[np.ndarray, "p"]
    centre: Vector
    width: Vector
    monomials: Int[np.ndarray, "K 3"]  # the coordinates themselves, a one, and then the products
    features: Rows  # their values
    log_target: Vector
    weights: Vector

    @classmethod
    def of(cls, u: Points, log_target: Vector, weights: Vector, order: Any) -> Self:
        p, u = len(order), u[:, order]
        centre = weights @ u
        width = np.sqrt(weights @ (u - centre) ** 2)
        squares = [(j, k, p) for j in range(p) for k in range(j + 1)]
        monomials = np.array([*((j, p, p) for j in range(p + 1)), *squares, *((j, j, j) for j in range(p))])
        rows = np.vstack([((u - centre) / width).T, np.ones_like(weights)])
        features = rows[monomials[:, 0]] * rows[monomials[:, 1]] * rows[monomials[:, 2]]
        return cls(np.array(order, np.int32), centre, width, monomials, features, log_target, weights)


class _Model(NamedTuple):
    draws: _Draws
    terms: Int[np.ndarray, "3 T"]  # each one's kind, the coordinate that it acts on, and its monomial
    values: Float[np.ndarray, "T"]
    log_q: Vector  # up to a constant
    pulls: Float[np.ndarray, "2 p n"]  # its derivatives in each shift and log sd
    trust: Vector  # the draws' weights, lowered for those that the model misses by far
    residual: Vector  # the log weights, centred and weighted by that
    misfit: float  # their variance, as fresh draws would show it, with outliers counting for less

    @classmethod
    def of(cls, draws: _Draws, terms: np.ndarray, values: Vector) -> Self:
        used, places = np.unique(terms[2], return_inverse=True)
        table = np.zeros((2, p := len(draws.order), len(used)))
        table[terms[0], terms[1], places] = values
        shift, log_sd = table @ draws.features[used]
        z = (draws.features[:p] - shift) * (precision := np.exp(-log_sd))
        log_q = -np.sum(z**2 / 2 + log_sd, 0) - np.log(draws.width).sum()
        misfit, trust = _steadiness(log_weights := draws.log_target - log_q, draws.weights)
        spare = max(1 - len(values) * (draws.weights @ draws.weights), 0.1)
        residual = np.sqrt(trust) * (log_weights - trust @ log_weights / trust.sum())
        return cls(draws, terms, values, log_q, np.array([z * precision, z**2 - 1]), trust, residual, misfit / spare**2)

    @property
    def loss(self) -> float:
        """The likelihood keeps a model that matches the values only roughly from running away from the draws."""
        return float(
            np.nan_to_num(np.log(self.misfit + NEGLIGIBLE_MISFIT) / 2 - _ANCHOR * self.trust @ self.log_q, nan=np.inf)
        )

    def slopes(self, terms: np.ndarray) -> tuple[Rows, Vector]:
        """Of the log proposal in each term: centred and weighted like the residual, and on average."""
        rows = self.pulls[terms[0], terms[1]] * self.draws.features[terms[2]]
        return (rows - (means := rows @ self.trust)[:, None]) * np.sqrt(self.trust), means


def _steadiness(log_weights: Vector, weights: Vector) -> tuple[float, Vector]:
    """Their squared scale and each one's share in it, as for a Student-t, since far in a tail nothing fits well."""
    trust = weights
    for _ in range(4):
        squares = np.nan_to_num((log_weights - trust @ log_weights) ** 2, nan=np.inf)
        trust = weights / (_TAILS + squares / (trust @ squares + 1e-300))
        trust /= trust.sum()
    return float(np.nan_to_num(trust @ squares, nan=np.inf)) * (1 + 2 / _TAILS), trust


def num_plain_terms(p: int) -> int:
    """Those of a Gaussian."""
    return p * (p + 3) // 2


def exact_shear(u: Points, log_target: Vector, weights: Vector) -> Shear | None:
    """The shear behind which the target is a standard normal. None if there is none, or if it is linear."""
    p = u.shape[1]
    with contextlib.suppress(np.linalg.LinAlgError):
        # Models tend to be written in the order of causes, so theirs is one of the orders tried.
        given = _gaussian(_Draws.of(u, log_target, weights, range(p)))
        if given.misfit < EXACT:
            return None
        ridge, funnel = (
            _gaussian(_Draws.of(u, log_target, weights, order(given.draws.features[:p], weights)))
            for order in (_along_ridges, _down_funnels)
        )
        # One coordinate sets the widths of all the others, and no one of those terms gains much alone.
        widths = np.array([np.full(p - 1, _STRETCH), np.arange(1, p), np.zeros(p - 1, int)])
        tried = (_grown(one, _GROWTHS[0]) for one in (given, ridge, _extended(funnel, widths)))
        if (best := _grown(min(tried, key=lambda one: one.loss), _GROWTHS[1])).misfit < EXACT:
            return _as_shear(best)
    return None


def _along_ridges(t: Rows, weights: Vector) -> tuple[int, ...]:
    """The order in which each coordinate is best given by a parabola in one earlier coordinate."""
    weighted, squares = t * weights, t**2 - 1
    squares -= np.sum(weighted * squares, 1)[:, None] * t
    explained = (weighted @ t.T) ** 2 + (weighted @ squares.T) ** 2 / (squares**2 @ weights)
    gains = -np.log1p(-np.minimum(explained, 1 - 1e-12))

    def tree(root: int) -> tuple[float, tuple[int, ...]]:
        order, total = [root], 0.0
        while len(order) < len(t):
            best = assigned(gains[:, order].max(1), order, -np.inf)
            order, total = [*order, int(best.argmax())], total + best.max()
        return total, tuple(order)

    return max(map(tree, range(len(t))))[1]


def _down_funnels(t: Rows, weights: Vector) -> tuple[int, ...]:
    """First the coordinates that go most with a draw's distance from the centre."""
    log_radii = np.log(np.sum(np.linalg.solve(np.linalg.cholesky((t * weights) @ t.T), t) ** 2, 0))
    return tuple(np.argsort(-np.abs(t @ (weights * (log_radii - weights @ log_radii)))).tolist())


def _gaussian(draws: _Draws) -> _Model:
    p, t = len(draws.order), draws.features[: len(draws.order)]
    lower = np.linalg.cholesky((t * draws.weights) @ t.T)
    rows, columns = np.tril_indices(p, -1)
    linear = -(np.diag(lower)[:, None] * np.linalg.inv(lower))[rows, columns]
    kinds, own = np.repeat([_SHIFT, _STRETCH], [len(rows) + p, p]), np.arange(p)
    terms = np.array([kinds, np.concatenate([rows, own, own]), np.append(columns, np.full(2 * p, p))])
    return _descended(_Model.of(draws, terms, np.concatenate([linear, np.zeros(p), np.log(np.diag(lower))])))


def _descended(model: _Model) -> _Model:
    damping = 1e-3
    for _ in range(_PASSES):
        (slopes, means), before = model.slopes(model.terms), model.loss
        pull = _ANCHOR * (model.residual @ model.residual) * means
        normal, gradient = slopes @ slopes.T, slopes @ model.residual + pull
        for _ in range(_DAMPINGS):
            step = np.linalg.solve(normal + damping * np.diag(np.diag(normal) + 1e-9), gradient)
            if (trial := _Model.of(model.draws, model.terms, model.values + step)).loss < before:
                model, damping = trial, damping / 10
                break
            damping *= 10
        if not model.loss < before - _PROGRESS:
            break
    return model


def _extended(model: _Model, terms: Int[np.ndarray, "3 T"]) -> _Model:
    values = np.append(model.values, np.zeros(terms.shape[1]))
    return _descended(_Model.of(model.draws, np.hstack([model.terms, terms]), values))


def _grown(model: _Model, times: int) -> _Model:
    for _ in range(times):
        before, model = model.loss, _extended(model, _useful_terms(model))
        if model.loss > before - _PROGRESS:
            break
    return model


def _useful_terms(model: _Model) -> Int[np.ndarray, "3 T"]:
    """A shortlist by their own correlation with the residual, and from it forward selection."""
    draws, p = model.draws, len(model.draws.order)
    weighted = model.pulls * np.sqrt(model.trust)
    promise = ((weighted * model.residual) @ draws.features.T) ** 2 / (weighted**2 @ (draws.features**2).T)
    promise[:, np.arange(p)[:, None] <= draws.monomials[:, 0]] = 0  # a term takes only earlier coordinates
    promise[*model.terms], promise[_STRETCH, :, -p:] = 0, 0
    listed = np.argsort(-np.nan_to_num(promise).ravel())[: min(4 * p, np.count_nonzero(promise))]
    terms = np.array(np.unravel_index(listed, promise.shape))
    old, new = model.slopes(model.terms)[0], model.slopes(terms)[0]
    normal = old @ old.T
    new -= np.linalg.solve(normal + 1e-9 * np.diag(np.diag(normal) + 1e-9), old @ new.T).T @ old
    gram, scores, chosen = new @ new.T, new @ model.residual, []
    left, tiny = model.residual @ model.residual, 1e-6 * np.diag(gram)
    for _ in listed:
        gains = np.where(np.diag(gram) > tiny, scores**2 / np.diag(gram), 0)
        least = max(left * max(LEAST_GAIN, SIGNIFICANCE * (draws.weights @ draws.weights)), NEGLIGIBLE_MISFIT / p)
        if not gains[best := int(gains.argmax())] > least:
            break
        share, left = gram[best] / gram[best, best], left - gains[best]
        gram, scores = gram - np.outer(share, gram[best]), scores - share * scores[best]
        chosen.append(best)
    return terms[:, chosen]


def _as_shear(model: _Model) -> Shear:
    (order, centre, width, monomials, features, _, weights), p = model.draws, len(model.draws.order)
    table = assigned(np.zeros((2, p, len(monomials))), tuple(model.terms), model.values)
    linear, table[_SHIFT, :, :p] = table[_SHIFT, :, :p].copy(), 0
    used = np.argsort(~table.any(0), 1, kind="stable")[:, : table.any(0).sum(1).max()]
    shift, stretch = np.take_along_axis(table, used[None], 2)
    seen = features[:p, weights > weights @ weights / 100]
    middle, reach = (seen.max(1) + seen.min(1)) / 2, EXTRAPOLATION * np.ptp(seen, axis=1) / 2
    terms = monomials[used].astype(np.int32)
    return Shear(order, centre, width, middle - reach, middle + reach, linear, terms, shift, stretch)
