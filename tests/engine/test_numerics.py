import numba
import numpy as np
import pytest
from scipy import special, stats

from bsem_pymc.analysis.classical.conditional_least_squares import basis_of
from bsem_pymc.engine.numerics.linalg import gauss_solve
from bsem_pymc.engine.numerics.matrix_variates import draw_inverse_wishart
from bsem_pymc.engine.numerics.scalar_variates import chi_square, exponential, normal
from bsem_pymc.engine.numerics.tilted import draw_tilted, overrelax_tilted

SPD = np.array([[4.0, 1.5, -1.0], [1.5, 2.0, 0.3], [-1.0, 0.3, 1.0]])


@numba.njit
def fill(rng, df, out):
    for i in range(len(out)):
        out[i] = chi_square(rng, df) if df else normal(rng)


@pytest.mark.parametrize("df", [0.0, 1.5, 2.01, 7.5, 5000.0])
def test_standard_variates_match_scipy_far_into_the_tails(df):
    draws = np.empty(4_000_000 if df else 30_000_000)
    fill(np.random.default_rng(0), df, draws)
    law = stats.chi2(df) if df else stats.norm()
    for cuts in (np.linspace(0, 1, 2001), special.expit([-np.inf, *range(-12, 13), np.inf])):
        counts = np.histogram(draws, law.ppf(cuts))[0]
        assert stats.chisquare(counts, np.diff(cuts) * len(draws)).pvalue > 1e-4


def test_exponentials_match_scipy():
    rng = np.random.default_rng(0)
    assert stats.kstest([exponential(rng) for _ in range(5000)], "expon").pvalue > 1e-3


def test_gauss_solve_matches_lapack():
    both = np.random.default_rng(0).normal(size=(5, 7))
    worked = both.copy()
    assert gauss_solve(worked, 5, 7) == pytest.approx(tuple(np.linalg.slogdet(both[:, :5])))
    np.testing.assert_allclose(worked[:, 5:], np.linalg.solve(both[:, :5], both[:, 5:]))


def test_inverse_wishart_matches_scipy_at_real_degrees_of_freedom():
    rng, draws = np.random.default_rng(0), np.empty((8000, 3, 3))
    for precision in draws:
        draw_inverse_wishart(rng, 4.5, SPD, np.zeros((3, 3)), np.zeros((3, 3)), precision)
    ours, theirs = np.linalg.inv(draws), stats.invwishart(4.5, SPD).rvs(8000, rng)
    for i, j in zip(*np.tril_indices(3), strict=True):
        assert stats.ks_2samp(ours[:, i, j], theirs[:, i, j]).pvalue > 1e-3


@pytest.mark.parametrize(
    ("mean", "power", "side"),
    [
        (0.3, 2.0, 0.0),
        (-0.05, 20.0, 0.0),
        (40.0, 5000.0, 1.0),
        (-30.0, 10.0, 1.0),
        (2.0, 3.0, -1.0),
    ],
)
def test_tilted_normal_matches_quadrature(mean, power, side):
    rng = np.random.default_rng(0)
    draws = [draw_tilted(rng, mean, power, side) for _ in range(10000)]
    assert_tilted(draws, mean, power, side)


@pytest.mark.parametrize(("mean", "power"), [(0.3, 2.0), (-3.0, 1.0), (40.0, 5000.0), (100.0, 1.0)])
def test_overrelaxation_keeps_the_tilted_normal_and_overshoots(mean, power):
    rng = np.random.default_rng(0)
    path = [[draw_tilted(rng, mean, power, 1.0) for _ in range(10000)]]
    for _ in range(10):
        path.append([overrelax_tilted(rng, s, mean, power, -0.8) for s in path[-1]])
    assert_tilted(path[-1], mean, power, 1.0)
    assert np.mean(np.not_equal(path[0], path[-1])) > 0.5
    if mean == 100:  # Normal to one part in a million, so no step is refused.
        correlation = np.corrcoef(path[:2])[0, 1]
        assert correlation == pytest.approx(-0.8, abs=4.5 * (1 - 0.8**2) / np.sqrt(10000))


def assert_tilted(draws, mean, power, side):
    grid = np.linspace(-150, 150, 1_000_000)
    log_density = power * np.log(np.abs(grid)) - 0.5 * (grid - mean) ** 2
    log_density[side * grid < 0] = -np.inf
    mass = np.cumsum(np.exp(log_density - log_density.max()))
    assert stats.kstest(draws, lambda x: np.interp(x, grid, mass / mass[-1])).pvalue > 1e-3


@pytest.mark.parametrize(("noise", "rank"), [(0, 3), (1e-12, 3), (1e-7, 4), (1e-2, 4), (1, 4)])
def test_a_basis_has_the_rank_and_span_of_columns_however_near_to_collinear(noise, rank):
    x = np.random.default_rng(0).standard_normal((500, 4))
    matrix = np.column_stack([x[:, :3] * [1, 1e6, 1e-6], x @ [1, 1, 0, noise], np.zeros(500)])
    basis = basis_of(matrix)
    np.testing.assert_allclose(basis.T @ basis, np.eye(rank), atol=1e-10)
    left = np.linalg.norm(matrix - basis @ (basis.T @ matrix), axis=0)
    assert (left <= 1e-10 * np.linalg.norm(matrix, axis=0)).all()
