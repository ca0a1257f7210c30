"""The Rao-Blackwellised step without JAX: in vectorised NumPy, and through pypmc.

Each `*_steps` function takes a start (alpha, mu, chol, nu), with nu None for Gaussians, and returns the normalised
perplexity of its last step. A vectorised target takes points as the columns of a (p, n) array.
"""

import logging
import math

import numpy as np
from scipy.special import entr, gammaln

_CHUNK_NUMBERS, _MIN_CHUNK = 2**18, 1024  # in the cache where possible, and still long enough for BLAS


def numpy_steps(rng, log_target, start, n, num_steps):
    for _ in range(num_steps):
        start, perplexity = numpy_step(rng, log_target, *start, n)
    return perplexity


def numpy_step(rng, log_target, alpha, mu, chol, nu, n):
    """In the dtype of `mu`. Draws lie on the last axis, sorted by component, so that every product goes to BLAS."""
    (size, p), dtype = mu.shape, mu.dtype
    inverse = np.linalg.inv(chol)
    whiten, offset = inverse.reshape(size * p, p), inverse @ mu[:, :, None]
    constant = np.log(alpha) - np.log(np.diagonal(chol, axis1=1, axis2=2)).sum(1)
    if nu is None:
        constant -= p / 2 * math.log(2 * math.pi)
    else:
        constant += gammaln((nu + p) / 2) - gammaln(nu / 2) - p / 2 * np.log(nu * math.pi)
    constant = constant.astype(dtype)[:, None]

    def chunk_sums(length):
        x, ends = rng.standard_normal((p, length), dtype), np.cumsum(rng.multinomial(length, alpha / alpha.sum()))
        for d, (begin, end) in enumerate(zip([0, *ends[:-1]], ends, strict=True)):
            z = x[:, begin:end]
            if nu is not None:
                z *= np.sqrt(nu[d] / 2 / rng.standard_gamma(nu[d] / 2, end - begin, dtype))
            x[:, begin:end] = chol[d] @ z + mu[d, :, None]
        y = (whiten @ x).reshape(size, p, length)
        y -= offset
        distance = np.einsum("dpn,dpn->dn", y, y)
        joint = constant - (distance if nu is None else (nu[:, None] + p) * np.log1p(distance / nu[:, None])) / 2
        peak = joint.max(0)
        shares = np.exp(joint - peak)
        total = shares.sum(0)
        log_w = log_target(x) - peak - np.log(total)
        shift = log_w.max()
        w = np.exp(log_w - shift)
        shares *= w / total
        mass = shares.sum(1)
        if nu is not None:
            shares *= (nu[:, None] + p) / (nu[:, None] + distance)
        root = np.sqrt(shares)
        y *= root[:, None]  # so that the second moment is a symmetric product, at half the cost
        return shift, [mass, shares.sum(1), (y @ root[:, :, None])[..., 0], y @ y.mT, w @ log_w]

    chunk = max(_CHUNK_NUMBERS // (size * p), _MIN_CHUNK)
    shift, sums = chunk_sums(min(chunk, n))
    for begin in range(chunk, n, chunk):
        new_shift, new = chunk_sums(min(chunk, n - begin))
        old_shift, shift = shift, max(shift, new_shift)
        sums = [a * np.exp(old_shift - shift) + b * np.exp(new_shift - shift) for a, b in zip(sums, new, strict=True)]
    mass, zeroth, first, second, w_log_w = sums

    kept = []
    for d in np.flatnonzero(mass > np.finfo(dtype).eps * mass.sum()):
        move = first[d] / zeroth[d]
        try:
            factor = np.linalg.cholesky((second[d] - np.outer(first[d], move)) / mass[d])
        except np.linalg.LinAlgError:
            continue
        kept.append((d, mu[d] + chol[d] @ move, chol[d] @ factor))
    perplexity = float(mass.sum() / n * np.exp(shift - w_log_w / mass.sum()))
    if not kept:
        return (alpha, mu, chol, nu), perplexity
    alive, mu, chol = map(np.array, zip(*kept, strict=True))
    alpha = mass[alive].astype(float)
    return (alpha / alpha.sum(), mu, chol, None if nu is None else nu[alive]), perplexity


def pypmc_mixture(alpha, mu, chol, nu=None):
    from pypmc.density.mixture import create_gaussian_mixture, create_t_mixture

    mu, cov = np.asarray(mu, float), np.asarray(chol @ chol.mT, float)
    return create_gaussian_mixture(mu, cov, alpha) if nu is None else create_t_mixture(mu, cov, nu.astype(float), alpha)


def pypmc_steps(rng, log_target, start, n, num_steps, vectorised=False):
    """With pypmc's `ImportanceSampler`, which calls the target point by point, or with our own vectorised weights."""
    from pypmc.mix_adapt.pmc import gaussian_pmc, student_t_pmc
    from pypmc.sampler.importance_sampling import ImportanceSampler

    logging.getLogger("pypmc").setLevel(logging.ERROR)  # it logs each component that it drops
    sampler = ImportanceSampler(log_target, pypmc_mixture(*start), rng=rng)
    proposal = sampler.proposal
    for _ in range(num_steps):
        if vectorised:
            x = proposal.propose(n, rng, shuffle=False)
            weights = np.exp(log_target(x.T) - proposal.multi_evaluate(x))
        else:
            sampler.clear()
            sampler.run(n)
            x, weights = sampler.samples[-1], sampler.weights[-1][:, 0]
        if start[3] is None:
            gaussian_pmc(x, proposal, weights, copy=False)
        else:
            student_t_pmc(x, proposal, weights, dof_solver_steps=0, copy=False)
        if not proposal.weights.sum() > 0:  # every component has died
            break
        proposal.prune()
        proposal.normalize()
    return float(np.exp(entr(weights / weights.sum()).sum()) / n)
