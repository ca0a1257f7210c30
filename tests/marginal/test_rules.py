"""The parts of a rule, each against what it must equal."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, special, stats

from mpmc_jax._marginal.affine import Affine
from mpmc_jax._marginal.follow import follow
from mpmc_jax._marginal.lattice import generating_vector, normal_points
from mpmc_jax._marginal.nodes import Tiles, log_standard_density, squared_stretch


@pytest.mark.parametrize("p", [1, 2, 5])
@pytest.mark.parametrize("nu", [0.7, 6.0, 1e9])
def test_a_components_density_is_that_of_its_stretched_normals(p, nu):
    sphere = 2 * np.pi ** (p / 2) / special.gamma(p / 2)
    for r in (0.5, 2.0):
        radius = r * np.sqrt(squared_stretch(np.array(r**2), nu))
        mass = integrate.quad(lambda R: sphere * R ** (p - 1) * np.exp(log_standard_density(R**2, nu, p)), 0, radius)[0]
        assert mass == pytest.approx(stats.chi.cdf(r, p), rel=1e-7)


def test_in_two_dimensions_a_component_is_students_t():
    x = np.random.default_rng(0).normal(size=(9, 2)) * 3
    expected = stats.multivariate_t(np.zeros(2), df=3).logpdf(x)
    np.testing.assert_allclose(log_standard_density(np.sum(x**2, 1), 3.0, 2), expected)


def test_the_tiles_of_a_component_make_up_its_shifted_lattice():
    tiles = Tiles.of(np.array([[64, 0], [16, 32]]), 3, 16, np.random.default_rng(0))
    assert tiles.group.tolist() == [0] * 4 + [1] * 3 and tiles.component.tolist() == [0] * 5 + [1] * 2
    normals = [
        normal_points(*tile, 16, False, np.float64) for tile in zip(*(part[:4] for part in tiles[2:]), strict=True)
    ]
    fractions = stats.norm.cdf(np.concatenate(normals, 1).T)
    found = np.round((fractions - fractions[0]) * 64) % 64
    assert set(map(tuple, found)) == set(map(tuple, np.outer(np.arange(64), generating_vector(64, 3)) % 64))


def test_a_folded_tile_holds_opposite_pairs():
    tiles = Tiles.of(np.array([[16]]), 4, 16, np.random.default_rng(0))
    normals = normal_points(tiles.origin[0], tiles.stride[0], 16, True, np.float64)
    np.testing.assert_allclose(normals[:, :8], -normals[:, 8:], atol=1e-6)


def test_a_frame_follows_a_gaussian_that_has_moved_far_and_changed_its_shape():
    mean, cov = np.array([30.0, -12.0, 5.0]), np.array([[4, 1.5, 0], [1.5, 1, 0.01], [0, 0.01, 0.01]])
    start = jax.tree.map(jnp.asarray, Affine.diagonal(np.zeros(3), np.ones(3)))
    frame = follow(lambda u: jax.scipy.stats.multivariate_normal.logpdf(u.T, mean, cov), start, 1.0).frame
    assert np.abs(frame.whitened(mean[:, None])).max() < 0.05
    assert np.abs(frame.inverse @ cov @ frame.inverse.T - np.eye(3)).max() < 0.5
    np.testing.assert_allclose(frame.inverse @ frame.axes, np.eye(3), atol=1e-12)
    assert frame.log_volume == pytest.approx(np.linalg.slogdet(frame.axes)[1])
