"""Catalogues of noisy curves, each data set with its answer from a grid.

A curve is design(x[:2]) · x[2:], with x[:2] uniform in a box and x[2:] normal, so the latter integrate out exactly. The
data come from the prior: some signals are strong, and some are so faint that the posterior has dozens of modes.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import norm
from scipy.special import logsumexp, softmax


class Answer(NamedTuple):
    log_evidence: float
    mean: np.ndarray
    sd: np.ndarray

    def is_met_by(self, draws, log_weights, log_evidence):
        """Every mean within 0.2 sd, and log Z, where there is one, within 0.15."""
        weights = softmax(np.asarray(log_weights, float))
        mean = weights[weights > 0] @ draws[weights > 0]
        means_agree = np.all(np.abs(mean - self.mean) < 0.2 * self.sd)
        return bool(means_agree and (log_evidence is None or abs(log_evidence - self.log_evidence) < 0.15))


@dataclasses.dataclass(frozen=True)
class Curves:
    design: Callable
    box: tuple  # (lower, upper) of the first two parameters
    prior: tuple  # (mean, sd) of the rest
    cells: tuple  # of the grid

    @property
    def bounds(self):
        endless = np.full(len(self.prior[0]), np.inf)
        return np.append(self.box[0], -endless), np.append(self.box[1], endless)

    @property
    def centre(self):
        return np.append(np.mean(self.box, 0), self.prior[0])

    def log_prior(self, x):
        log_area = float(np.log(np.ptp(self.box, axis=0)).sum())
        return norm.logpdf(x[2:], *np.array(self.prior, float)).sum() - log_area

    def log_likelihood(self, x, y):
        return norm.logpdf(y - self.design(x[:2]) @ x[2:]).sum()

    def logdensity(self, x, y):
        return self.log_prior(x) + self.log_likelihood(x, y)

    def simulate(self, size):
        """A smaller catalogue is the start of a larger one."""
        shapes, coefficients, noise = np.random.default_rng(0).spawn(3)
        with jax.enable_x64(True):
            designs = np.asarray(jax.vmap(self.design)(shapes.uniform(*self.box, (size, 2))))
        curves = np.vecdot(designs, coefficients.normal(*self.prior, (size, 1, len(self.prior[0]))))
        return curves + noise.normal(size=curves.shape)

    def answers(self, data):
        axes = [
            low + (high - low) * (np.arange(n) + 0.5) / n for low, high, n in zip(*self.box, self.cells, strict=True)
        ]
        points = np.stack(np.meshgrid(*axes), -1).reshape(-1, 2)
        with jax.enable_x64(True):
            designs = np.asarray(jax.jit(jax.vmap(self.design))(points))
        prior_mean, prior_sd = np.array(self.prior, float)
        scaled = designs * prior_sd  # for coefficients that are standard normal
        covariances = np.linalg.inv(scaled.mT @ scaled + np.eye(len(prior_sd)))
        log_volumes = np.linalg.slogdet(covariances)[1] / 2 - math.log(len(points))
        within = np.hstack([0 * points, np.diagonal(covariances, 0, 1, 2) * prior_sd**2])
        expected = designs @ prior_mean
        for y in data:
            residuals = y - expected
            pulls = (residuals[:, None] @ scaled)[:, 0]
            shifts = (covariances @ pulls[:, :, None])[:, :, 0]
            misfit = np.vecdot(residuals, residuals) - np.vecdot(pulls, shifts)
            log_masses = log_volumes - (misfit + len(y) * math.log(2 * math.pi)) / 2
            weights = softmax(log_masses)
            x = np.hstack([points, prior_mean + prior_sd * shifts])
            mean = weights @ x
            yield Answer(logsumexp(log_masses), mean, np.sqrt(weights @ ((x - mean) ** 2 + within)))


def _response(x):
    return jax.nn.sigmoid(jnp.exp(x[1]) * (np.linspace(-3, 3, 12) - x[0]))[:, None]


def _relaxation(x):
    return jnp.exp(-np.geomspace(0.05, 40, 24)[:, None] * jnp.exp(x))


def _emission(x):
    wavelength = np.linspace(-1, 1, 50)
    profile = jnp.exp(-(((wavelength - x[0]) * jnp.exp(-x[1])) ** 2) / 2)
    return jnp.column_stack([profile, np.ones(50), wavelength])


def _oscillation(x):
    times = np.random.default_rng(2).uniform(0, 15, 25)
    phase, envelope = 2 * math.pi * x[0] * times, jnp.exp(-x[1] * times)
    return jnp.column_stack([envelope * jnp.sin(phase), envelope * jnp.cos(phase), np.ones(25)])


CATALOGUES = {
    "response": Curves(_response, ([-2, -0.5], [2, 1.2]), ([12], [4]), (200, 80)),
    "relaxation": Curves(_relaxation, ([-0.8, -3.8], [1.6, -1.2]), ([14, 14], [5, 5]), (160, 160)),
    "emission": Curves(_emission, ([-0.8, -3.2], [0.8, -1.6]), ([0, 0, 0], [4, 3, 2]), (500, 60)),
    "oscillation": Curves(_oscillation, ([0.1, 0], [1.3, 0.12]), ([0, 0, 0], [2.5, 2.5, 2]), (1500, 24)),
}
