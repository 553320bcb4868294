"""A SUR with two modes: a fit finds the one that matters, and warns if both do."""

import numpy as np
import pandas as pd
import pytest

import bsem_pymc as bs
from bsem_pymc.engine.laplace import approximate
from bsem_pymc.engine.modes import rival_modes
from tests import models
from tests.checks import assert_moments


def sur(matrix):
    return bs.System("a ~ x \n b ~ z", pd.DataFrame(matrix, columns=["x", "z", "a", "b"]))


@pytest.mark.filterwarnings("ignore::bsem_pymc.ConvergenceWarning")
@pytest.mark.parametrize("method", ["auto", "collapsed", "metropolis", "importance"])
def test_two_equal_modes_draw_a_warning_even_with_one_chain(method):
    # Each response depends on the other's regressor, and the rows come in mirrored pairs.
    rng = np.random.default_rng(0)
    x = rng.standard_normal((500, 2))
    rows = np.hstack([x, 3 * x[:, ::-1] + rng.standard_normal((500, 2))])
    model = sur(np.vstack([rows, rows * [1, -1, -1, 1]]))
    with pytest.warns(bs.ConvergenceWarning, match=r"another mode, near (a\[x\]|b\[z\])"):
        model.fit(method, chains=1, random_seed=1)


@pytest.mark.parametrize("method", ["auto", "metropolis", "importance"])
def test_a_fit_starts_at_the_higher_mode(method):
    rng = np.random.default_rng(0)
    x = rng.standard_normal((2000, 2)) @ [[1, 0.6], [0, 1]]
    errors = rng.standard_normal((2000, 2)) @ [[1, 0.8], [0, 0.6]]
    matrix = np.hstack([x, x @ [[0.5, 3], [3, 0.5]] + errors])
    model = sur(matrix)
    idata = model.fit(method, random_seed=1)
    draws = idata["posterior"]["a"].values[..., 1]
    posterior = model._posterior
    lesser = approximate(model._spec, posterior.target, posterior.start).mode
    assert model._spec.coordinates.coefficients(lesser)[1] > 0 > draws.max()

    c, (a, b) = np.cov(matrix.T), np.meshgrid(*[np.linspace(-6, 6, 2000)] * 2, sparse=True)
    aa, bb = c[2, 2] - 2 * a * c[0, 2] + a**2 * c[0, 0], c[3, 3] - 2 * b * c[1, 3] + b**2 * c[1, 1]
    determinant = aa * bb - (c[2, 3] - a * c[0, 3] - b * c[1, 2] + a * b * c[0, 1]) ** 2
    mass = (determinant / determinant.min()) ** (-1999 / 2)
    assert_moments(
        draws,
        f"{(mass * a).sum() / mass.sum():.6f}",
        inflation=1 + draws.size / idata.attrs.get("ess", np.inf),
    )


@pytest.mark.parametrize("name", ["sur", "shared", "set, by group"])
def test_runs_from_far_apart_meet_in_an_ordinary_sur(name):
    assert not len(rival_modes(models.shape(name)._posterior))
