"""The bootstrap knows leverage, by row and by cluster, and counts only clusters that inform."""

import numpy as np
import pandas as pd
import pytest

import bsem_pymc as bs
from bsem_pymc.errors import silenced


def trial(rng, treated, clusters=30, size=4):
    unit = np.arange(clusters).repeat(size)
    y = rng.normal(size=clusters)[unit] + rng.normal(size=len(unit))
    return pd.DataFrame({"unit": unit, "d": 1.0 * (unit < treated), "y": y})


@pytest.mark.parametrize("treated", [1, 2])
def test_a_treatment_of_few_clusters_is_named(treated):
    data = trial(np.random.default_rng(0), treated)
    with pytest.warns(bs.ModelWarning, match=r"Few clusters decide.*y\[d\]"):
        bs.System("y ~ d", data).bootstrap(data.unit, draws=50, random_seed=1)


def test_the_spread_is_right_on_average_where_three_clusters_decide():
    rng, variances = np.random.default_rng(0), []
    for _ in range(60):
        data = trial(rng, 3)
        with silenced():
            idata = bs.System("y ~ d", data).bootstrap(data.unit, draws=50, random_seed=rng)
        variances.append(float(idata["posterior"]["y"].sel(y_term="d").var()))
    truth = 1.25 * (1 / 3 + 1 / 27)  # Without leverage, the bootstrap shows half of it.
    assert abs(np.mean(variances) - truth) < 3 * np.std(variances) / 60**0.5


def test_units_of_one_row_are_not_counted_as_clusters():
    rng = np.random.default_rng(0)
    unit = np.append(np.arange(4).repeat(10), np.arange(4, 104))
    data = pd.DataFrame({"unit": unit, "x": rng.normal(size=140), "y": rng.normal(size=140)})
    with pytest.warns(bs.ModelWarning, match="that inform it: 4,"):
        bs.System("y ~ x", data, absorb="unit").bootstrap("unit", draws=50, random_seed=1)
