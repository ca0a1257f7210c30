"""Fit a polynomial autoregressive transport map to the values of the log density at weighted draws.

Along a curved ridge or a funnel, a mixture needs dozens of components. It also creeps outward, since weights show only
where the draws were too few. Values show the slope and the curvature too: where a map can match them, it finds the
bulk from a corner of it, with a handful of terms and no sampling noise. Compare the construction of maps by regression
in Marzouk, Moselhy, Parno and Spantini (2016), "Sampling via measure transport".

The model. With the coordinates t standardised and put in some order, the map is triangular (Knothe-Rosenblatt):

    t_j = m_j + exp(s_j) z_j,    m_j = Σ_k a_jk f_k(t),    s_j = Σ_k b_jk f_k(t),    z ~ N(0, I),
    log q = −Σ_j (z_j² / 2 + s_j) + constant.

Each f_k is a monomial in the coordinates before j: a one, a coordinate, a product of two or, in the shift m_j only, a
cube. A term is one coefficient a_jk or b_jk that is free to differ from zero.

The loss is robust least squares on the log weights e_i = log π − log q, which are constant if the map is exact. For
draws with normalised weights w_i, and T terms,

    loss = ½ log(misfit + NEGLIGIBLE_MISFIT) − λ Σ_i r_i log q_i,
    misfit = (1 + 2 / ν) σ² / max(1 − T Σ_i w_i², 0.1)²,
    σ² = Σ_i r_i (e_i − ē)²,    ē = Σ_i r_i e_i,    r_i ∝ w_i / (ν + (e_i − ē)² / σ²),    Σ_i r_i = 1.

The robust weights r_i are those of Student-t residuals, and the misfit's denominator is that of generalised
cross-validation. Levenberg-Marquardt steps fit the coefficients, and forward selection adds terms.
"""

import contextlib
from typing import Any, NamedTuple, Self

import numpy as np
from jaxtyping import Float, Int

from .._base.arrays import Points, Vector, assigned
from .._targets.autoregressive import Autoregressive

SIGNIFICANCE = 12.0  # over the ESS: the share of the misfit that a term must remove, about the best useless one's
EXTRAPOLATION = 10.0  # times the range of the draws, up to which the polynomials go on
NEGLIGIBLE_MISFIT = 0.002  # a variance of the log weights that is not worth a term
EXACT = 0.003  # the same, for a map to be used. A ridge that is polynomial only nearby leaves a few times more
_LIKELIHOOD_WEIGHT = 0.01  # λ
_RESIDUAL_NU = 4.0  # ν
_REWEIGHTINGS = 4  # fixed-point iterations for the robust weights
_SCREENING_ROUNDS = 2  # of forward selection, in each order of the coordinates that is tried
_FINAL_ROUNDS = 8  # and then in the best order
_MAX_STEPS = 8  # of Levenberg-Marquardt, after each round
_MAX_DAMPINGS = 5  # tenfold increases, that are tried for each step
_LEAST_DECREASE = 0.03  # in the loss, without which the steps or the rounds end
_SHIFT, _LOG_SD = 0, 1  # the kinds of term: a_jk and b_jk
_LARGEST = np.finfo(float).max

Rows = Float[np.ndarray, "k n"]
Terms = Int[np.ndarray, "3 T"]  # each one's kind, coordinate j and monomial k


class _Draws(NamedTuple):
    """Standardised, in one order of the coordinates."""

    order: Int[np.ndarray, "p"]
    centre: Vector
    width: Vector
    monomials: Int[np.ndarray, "K 3"]  # as three factors, the latest coordinate first. Index p stands for a one
    features: Rows  # their values: the coordinates themselves, a one, the products of two, and the cubes
    log_target: Vector
    weights: Vector

    @classmethod
    def of(cls, u: Points, log_target: Vector, weights: Vector, order: Any) -> Self:
        p = len(order)
        u = u[:, order]
        centre = weights @ u
        width = np.sqrt(weights @ (u - centre) ** 2)
        t = np.ascontiguousarray(((u - centre) / width).T)

        linear = [(j, p, p) for j in range(p)]
        quadratic = [(j, k, p) for j in range(p) for k in range(j + 1)]
        cubic = [(j, j, j) for j in range(p)]
        monomials = np.array([*linear, (p, p, p), *quadratic, *cubic])
        factors = np.vstack([t, np.ones_like(weights)])
        features = factors[monomials[:, 0]] * factors[monomials[:, 1]] * factors[monomials[:, 2]]
        return cls(np.array(order, np.int32), centre, width, monomials, features, log_target, weights)

    @property
    def dim(self) -> int:
        return len(self.order)

    @property
    def t(self) -> Float[np.ndarray, "p n"]:
        return self.features[: self.dim]

    @property
    def inverse_ess(self) -> Any:
        return self.weights @ self.weights


class _Model(NamedTuple):
    """A map, evaluated at the draws."""

    draws: _Draws
    terms: Terms
    coefficients: Float[np.ndarray, "T"]
    log_q: Vector  # up to a constant
    derivatives: Float[np.ndarray, "2 p n"]  # of log q, in each m_j and s_j
    robust_weights: Vector  # r
    residual: Vector  # √r (e − ē)
    misfit: float

    @classmethod
    def of(cls, draws: _Draws, terms: Terms, coefficients: Vector) -> Self:
        kinds, coordinates, monomials = terms
        used, columns = np.unique(monomials, return_inverse=True)
        table = np.zeros((2, draws.dim, len(used)))
        table[kinds, coordinates, columns] = coefficients
        shift, log_sd = table @ draws.features[used]
        inverse_sd = np.exp(-log_sd)
        z = (draws.t - shift) * inverse_sd
        log_q = -np.sum(z**2 / 2 + log_sd, 0) - np.log(draws.width).sum()
        derivatives = np.array([z * inverse_sd, z**2 - 1])

        log_weights = draws.log_target - log_q
        variance, robust_weights = _robust_variance(log_weights, draws.weights)
        mean = robust_weights @ log_weights / robust_weights.sum()
        residual = np.sqrt(robust_weights) * (log_weights - mean)
        # Fresh draws would show more variance than those that the terms were fitted to.
        free_share = max(1 - len(coefficients) * draws.inverse_ess, 0.1)
        misfit = variance / free_share**2
        return cls(draws, terms, coefficients, log_q, derivatives, robust_weights, residual, misfit)

    @property
    def loss(self) -> float:
        """The likelihood keeps a model that matches the values only roughly from running away from the draws."""
        log_likelihood = (_LIKELIHOOD_WEIGHT * self.robust_weights) @ self.log_q
        loss = np.log(self.misfit + NEGLIGIBLE_MISFIT) / 2 - log_likelihood
        return float(np.fmin(loss, np.inf))

    def jacobian(self, terms: Terms) -> tuple[Rows, Vector]:
        """Of log q in each term's coefficient, centred and weighted like the residual. Also each row's mean."""
        kinds, coordinates, monomials = terms
        rows = self.derivatives[kinds, coordinates]
        rows *= self.draws.features[monomials]
        means = rows @ self.robust_weights
        rows -= means[:, None]
        rows *= np.sqrt(self.robust_weights)
        return rows, means


def _robust_variance(log_weights: Vector, weights: Vector) -> tuple[float, Vector]:
    """(1 + 2 / ν) σ², and r. Outliers count for less, since far in a tail nothing fits well."""
    robust_weights = weights
    for _ in range(_REWEIGHTINGS):
        mean = robust_weights @ log_weights
        squares = np.fmin((log_weights - mean) ** 2, _LARGEST)
        variance = robust_weights @ squares + 1e-300
        robust_weights = weights / (_RESIDUAL_NU + squares / variance)
        robust_weights /= robust_weights.sum()
    variance = float(np.fmin(robust_weights @ squares, np.inf))
    return variance * (1 + 2 / _RESIDUAL_NU), robust_weights


def num_linear_terms(p: int) -> int:
    """Those of a Gaussian."""
    return p * (p + 3) // 2


def fit_autoregressive(u: Points, log_target: Vector, weights: Vector) -> Autoregressive | None:
    """The map that takes a standard normal to the target. None if there is none, or if it is linear."""
    p = u.shape[1]

    def gaussian_in(order: Any) -> _Model:
        return _fit_gaussian(_Draws.of(u, log_target, weights, order))

    with contextlib.suppress(np.linalg.LinAlgError):
        # Models tend to be written in the order of causes, so theirs is one of the orders tried.
        given = gaussian_in(range(p))
        if given.misfit < EXACT:
            return None
        screened = [_add_terms(given, _SCREENING_ROUNDS)]
        if not screened[0].misfit < EXACT:
            ridge = gaussian_in(_ridge_order(given.draws.t, weights))
            funnel = gaussian_in(_funnel_order(given.draws.t, weights))
            # The first coordinate sets the widths of all the others, and no one of those terms gains much alone.
            widths = np.array([np.full(p - 1, _LOG_SD), np.arange(1, p), np.zeros(p - 1, int)])
            screened += [_add_terms(model, _SCREENING_ROUNDS) for model in (ridge, _refit_with(funnel, widths))]
        best = min(screened, key=lambda model: model.loss)
        best = _add_terms(best, _FINAL_ROUNDS)
        if best.misfit < EXACT:
            return _as_map(best)
    return None


def _ridge_order(t: Rows, weights: Vector) -> tuple[int, ...]:
    """The order in which each coordinate is best given by a parabola in one earlier coordinate."""
    weighted = t * weights
    squares = t**2 - 1
    squares -= np.sum(weighted * squares, 1)[:, None] * t  # orthogonal to t, so that the two shares add
    linear_share = (weighted @ t.T) ** 2
    quadratic_share = (weighted @ squares.T) ** 2 / (squares**2 @ weights)
    explained = np.minimum(linear_share + quadratic_share, 1 - 1e-12)
    gains = -np.log1p(-explained)

    def greedy_tree(root: int) -> tuple[float, tuple[int, ...]]:
        order = [root]
        total = 0.0
        while len(order) < len(t):
            from_best_parent = assigned(gains[:, order].max(1), order, -np.inf)
            order.append(int(from_best_parent.argmax()))
            total += from_best_parent.max()
        return total, tuple(order)

    _, best_order = max(greedy_tree(root) for root in range(len(t)))
    return best_order


def _funnel_order(t: Rows, weights: Vector) -> tuple[int, ...]:
    """First the coordinates that go most with a draw's distance from the centre."""
    lower = np.linalg.cholesky((t * weights) @ t.T)
    whitened = np.linalg.solve(lower, t)
    log_radii = np.log(np.sum(whitened**2, 0))
    covariances = t @ (weights * (log_radii - weights @ log_radii))
    return tuple(np.argsort(-np.abs(covariances)).tolist())


def _fit_gaussian(draws: _Draws) -> _Model:
    """The best linear map, starting from the one that matches the draws' covariance."""
    p = draws.dim
    lower = np.linalg.cholesky((draws.t * draws.weights) @ draws.t.T)
    rows, columns = np.tril_indices(p, -1)
    slopes = -(np.diag(lower)[:, None] * np.linalg.inv(lower))[rows, columns]

    # The slopes, then each coordinate's constant shift, then its constant log sd.
    kinds = np.repeat([_SHIFT, _LOG_SD], [len(rows) + p, p])
    coordinates = np.concatenate([rows, np.arange(p), np.arange(p)])
    monomials = np.append(columns, np.full(2 * p, p))
    terms = np.array([kinds, coordinates, monomials])
    coefficients = np.concatenate([slopes, np.zeros(p), np.log(np.diag(lower))])
    return _levenberg_marquardt(_Model.of(draws, terms, coefficients))


def _levenberg_marquardt(model: _Model) -> _Model:
    damping = 1e-3
    for _ in range(_MAX_STEPS):
        before = model.loss
        jacobian, means = model.jacobian(model.terms)
        normal = jacobian @ jacobian.T
        # The loss has the log of the misfit, so its likelihood part is scaled here by the sum of squares.
        likelihood_part = _LIKELIHOOD_WEIGHT * (model.residual @ model.residual) * means
        downhill = jacobian @ model.residual + likelihood_part
        for _ in range(_MAX_DAMPINGS):
            step = np.linalg.solve(_damped(normal, damping), downhill)
            trial = _Model.of(model.draws, model.terms, model.coefficients + step)
            if trial.loss < before:
                model = trial
                damping /= 10
                break
            damping *= 10
        if not model.loss < before - _LEAST_DECREASE:
            break
    return model


def _damped(normal: Float[np.ndarray, "T T"], damping: float) -> Float[np.ndarray, "T T"]:
    return normal + damping * np.diag(np.diag(normal) + 1e-9)


def _refit_with(model: _Model, new_terms: Terms) -> _Model:
    terms = np.hstack([model.terms, new_terms])
    coefficients = np.append(model.coefficients, np.zeros(new_terms.shape[1]))
    return _levenberg_marquardt(_Model.of(model.draws, terms, coefficients))


def _add_terms(model: _Model, rounds: int) -> _Model:
    for _ in range(rounds):
        before = model.loss
        chosen = _forward_selection(model, _shortlist(model))
        model = _refit_with(model, chosen)
        if model.loss > before - _LEAST_DECREASE:
            break
    return model


def _shortlist(model: _Model) -> Terms:
    """The unused terms that, each taken alone, would remove the most from the residual's sum of squares."""
    draws = model.draws
    p = draws.dim
    weighted = model.derivatives * np.sqrt(model.robust_weights)
    products = (weighted * model.residual) @ draws.features.T
    squared_norms = weighted**2 @ (draws.features**2).T
    gains = products**2 / squared_norms
    gains[:, np.arange(p)[:, None] <= draws.monomials[:, 0]] = 0  # a term takes only earlier coordinates
    gains[*model.terms] = 0
    gains[_LOG_SD, :, -p:] = 0  # the cubes
    count = min(4 * p, np.count_nonzero(gains))
    best = np.argsort(-np.nan_to_num(gains).ravel())[:count]
    return np.array(np.unravel_index(best, gains.shape))


def _forward_selection(model: _Model, candidates: Terms) -> Terms:
    """In the linearised problem, take the best candidate and project it out of the others, while that gains enough."""
    old, _ = model.jacobian(model.terms)
    new, _ = model.jacobian(candidates)
    regression = np.linalg.solve(_damped(old @ old.T, 1e-9), old @ new.T)
    new -= regression.T @ old

    gram = new @ new.T
    products = new @ model.residual
    sum_of_squares = model.residual @ model.residual
    collinear = 1e-6 * np.diag(gram)
    least_share = SIGNIFICANCE * model.draws.inverse_ess
    chosen = []
    for _ in range(candidates.shape[1]):
        gains = np.where(np.diag(gram) > collinear, products**2 / np.diag(gram), 0)
        best = int(gains.argmax())
        least_gain = max(sum_of_squares * least_share, NEGLIGIBLE_MISFIT / model.draws.dim)
        if not gains[best] > least_gain:
            break
        chosen.append(best)
        sum_of_squares = sum_of_squares - gains[best]
        projection = gram[best] / gram[best, best]
        gram = gram - np.outer(projection, gram[best])
        products = products - projection * products[best]
    return candidates[:, chosen]


def _as_map(model: _Model) -> Autoregressive:
    draws = model.draws
    p = draws.dim
    table = np.zeros((2, p, len(draws.monomials)))
    table[*model.terms] = model.coefficients
    linear = table[_SHIFT, :, :p].copy()
    table[_SHIFT, :, :p] = 0

    # Each coordinate keeps the monomials that it uses, padded with unused ones to a common number.
    is_used = table.any(0)
    most = is_used.sum(1).max()
    kept = np.argsort(~is_used, 1, kind="stable")[:, :most]
    shift, log_sd = np.take_along_axis(table, kept[None], 2)
    monomials = draws.monomials[kept].astype(np.int32)

    seen = draws.t[:, draws.weights > draws.inverse_ess / 100]
    middle = (seen.max(1) + seen.min(1)) / 2
    reach = EXTRAPOLATION * np.ptp(seen, axis=1) / 2
    low = middle - reach
    high = middle + reach
    return Autoregressive(draws.order, draws.centre, draws.width, low, high, linear, monomials, shift, log_sd)
