"""A limited model that is written another way has the same censored rows, draws and effects."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import bsem_pymc as bs
from bsem_pymc.errors import silenced

AT_ZERO = {"censored": {"h": (0, None)}}


def simulated(seed=0, rows=300):
    rng = np.random.default_rng(seed)
    x, z, e, u = rng.standard_normal((4, rows))
    data = pd.DataFrame({"x": x, "z": z, "k": rng.integers(0, 4, rows)})
    data["p"], data["c"] = rng.choice([5.15, 6.55, 7.25], rows), rng.choice(list("abc"), rows)
    data["y"] = np.maximum(x + 0.3 * data.k + e, 0).round(4)
    return data.assign(d=1 * (0.2 + x / 2 + z + u > 0), v=1 + x + e / 2 + u / 2)


DATA = simulated()
WRITINGS = {
    "y / 1000": DATA.y * 1000,
    "log1p(y)": np.expm1(DATA.y),
    "sqrt(y)": DATA.y**2,
    "arcsinh(y)": np.sinh(DATA.y),
    "I(y - 0.7 * p)": (DATA.y + 0.7 * DATA.p).round(6),
    "I(y - 1.1 * p)": (DATA.y + 1.1 * DATA.p).round(6),
    "log(y / p)": (np.exp(DATA.y) * DATA.p).astype("float32"),
}
PLAIN = bs.System("h: y ~ x", DATA, **AT_ZERO)


def draws(model):
    with silenced():
        return model.fit(draws=3, tune=20, chains=1, random_seed=1, progressbar=False)


@pytest.mark.parametrize("left", WRITINGS)
def test_rounding_does_not_decide_which_rows_are_censored(left):
    model = bs.System(f"h: {left} ~ x", DATA.assign(y=WRITINGS[left]), **AT_ZERO)
    np.testing.assert_allclose(model.estimate("fiml"), PLAIN.estimate("fiml"), rtol=1e-4)


@pytest.mark.parametrize(("limit", "dtype"), [(1e7, "float64"), (99.9, "float32")])
def test_nor_does_the_origin(limit, dtype):
    data = DATA.assign(y=(DATA.y + limit).astype(dtype))
    found = bs.System("h: y ~ x", data, censored={"y": (limit, None)}).estimate("fiml")
    np.testing.assert_allclose(found[1:], PLAIN.estimate("fiml")[1:], rtol=1e-4)


def test_small_values_of_a_skewed_outcome_are_seen_without_a_warning():
    model = bs.System("h: y ~ x", DATA.assign(y=DATA.d * np.exp(3 * DATA.z)), **AT_ZERO)
    assert f"is at 0 in {(DATA.d == 0).sum()}" in repr(model)


@pytest.mark.parametrize("limit", [1.6095, 5])
def test_a_limit_that_misses_the_pile_of_rows_warns(limit):
    data = DATA.assign(y=np.exp(DATA.v).clip(upper=5))
    with pytest.warns(bs.ModelWarning, match=r"'log\(y\)' piles up at about 1.6094.*its limit is"):
        bs.System("log(y) ~ x", data, censored={"log(y)": (None, limit)})
    bs.System("log(y) ~ x", data, censored={"log(y)": (-50, np.log(5))})  # Nothing is near -50.


def test_so_does_a_floor_above_a_limit_that_few_rows_reach():
    with pytest.warns(bs.ModelWarning, match="'y' piles up at about 0.01 "):
        bs.System("h: y ~ x", DATA.assign(y=DATA.y.clip(0.01) * (DATA.index > 1)), **AT_ZERO)


@pytest.mark.parametrize(
    ("name", "inverse"), {"sqrt": np.square, "log1p": np.expm1, "arcsinh": np.sinh}.items()
)
@pytest.mark.parametrize("order", [1, -1])
@pytest.mark.parametrize("options", [AT_ZERO, {}], ids=["censored", "linear"])
@pytest.mark.filterwarnings("ignore:.*no solution")
def test_levels_are_the_inverse_of_the_left_side(name, inverse, order, options):
    """The search starts from the last row, which has no hours or many."""
    women = bs.datasets.load("mroz")[::order]
    model = bs.System(f"h: {name}(hours) ~ educ + exper", women, **options)
    idata, future = draws(model), women[["educ", "exper"]][::5]
    left, level = (model.forecast(idata, future, levels=x, random_seed=1) for x in (False, True))
    expected = np.where((left < 0) & (name == "sqrt"), np.nan, inverse(left))
    np.testing.assert_allclose(level, expected, rtol=1e-7)


@pytest.mark.parametrize("write", [lambda w: 100 * w, lambda w: w.round(2)])
def test_a_full_set_of_shares_is_known_in_percent_rounded_or_beside_a_dummy(write):
    data, shares = bs.datasets.load("budget_uk"), ["wfuel", "wcloth", "walc", "wtrans", "wother"]
    data = data.assign(two=data.children - 1, **write(data[[*shares, "wfood"]]))
    lines = [f"{left} ~ log(totexp)" for left in [*shares, "wfood", "two"]]
    with pytest.raises(bs.ModelError, match="full set of shares"):
        bs.System(lines, data, censored={"walc": (0, None)})


@pytest.mark.parametrize("left", WRITINGS)
def test_an_expression_selects_simulated_rows_which_can_be_fitted_again(left):
    def system(left, data):
        return bs.System([f"h: {left} ~ x + z", "v ~ x"], data, missing="keep", **AT_ZERO)

    data = DATA.assign(v=DATA.v.where(DATA.y > 0))
    plain = system("y", data)
    truth = plain.estimate("fiml")["estimate"]
    expected = plain.simulate(truth, random_seed=1)
    found = system(left, data.assign(y=WRITINGS[left])).simulate(truth, random_seed=1)
    np.testing.assert_allclose(found.v, expected.v)
    assert f"is at 0 in {(expected.y == 0).sum()}" in repr(system(left, found))
    assert "p" in left.removeprefix("log1p") or (found.y == 0).equals(expected.y == 0)


@pytest.mark.parametrize("is_sequential", [False, True])
def test_two_selections_both_leave_gaps(is_sequential):
    data = DATA.assign(v=DATA.v.where((DATA.y > 0) & (DATA.d == 1)))
    data["y"] = data.y.where((data.d == 1) | (not is_sequential))
    lines = ["d ~ x + z", "h: y ~ x + k", "v ~ x"]
    model = bs.System(lines, data, binary=["d"], missing="keep", **AT_ZERO)
    idata = draws(model)
    truth = {k: x[0, 0] for k, x in model._names.table(idata["posterior"].to_dataset()).items()}
    replicates = model.posterior_predictive(idata, random_seed=1)["posterior_predictive"]
    for each in (model.simulate(truth, random_seed=1), replicates):
        assert (np.isnan(each["v"]) == ((each["d"] == 0) | (each["y"] == 0))).all()


def test_a_binary_column_is_found_as_its_equation_is():
    data = DATA.assign(**{"in work": DATA.d.map({0: "no", 1: "yes"})})
    for name in ("`in work`", "In Work", "JOB"):
        assert f"is 1 in {DATA.d.sum()}" in repr(
            bs.System("job: `in work` ~ x", data, binary=[name])
        )


def test_a_group_that_is_never_seen_is_named():
    data = DATA.assign(y=DATA.y * (DATA.c != "b"))
    with pytest.warns(bs.ModelWarning, match="'y' is at a limit .* every row of group 'b'"):
        model = bs.System("h: y ~ x", data, groups="c", covariance="by_group", **AT_ZERO)
    with pytest.raises(bs.ModelError, match="no maximum at a regular Sigma"):
        model.estimate("fiml")


@pytest.mark.parametrize("seed", range(8))
@pytest.mark.filterwarnings("ignore:Every variable that explains")
def test_maximum_likelihood_finds_the_higher_of_two_peaks(seed):
    """Selection without a variable of its own often has two."""
    data = simulated(seed)
    x, v, is_in = data.x.values, data.v.values, data.d.values == 1

    def fall(p):
        index, rho, e = p[0] + p[1] * x, np.tanh(p[5]), (v - p[2] - p[3] * x) / np.exp(p[4])
        seen = stats.norm.logpdf(e) - p[4] + stats.norm.logcdf((index + rho * e) * np.cosh(p[5]))
        return -np.where(is_in, seen, stats.norm.logcdf(-index)).sum()

    best = min(optimize.minimize(fall, [0.2, 0.4, 1.3 - r / 2, 1, 0, r]).fun for r in (-1, 0, 1))
    data["v"] = data.v.where(is_in)
    table = bs.System(["d ~ x", "v ~ x"], data, binary=["d"], missing="keep").estimate("fiml")
    assert table.attrs["log_likelihood"] == pytest.approx(-best, abs=1e-3)


@pytest.mark.parametrize(
    ("right", "changes"),
    [
        ("I(k == 1) + I(k == 2)", {"I(k == 1)": ("k", 0, 1), "I(k == 2)": ("k", 0, 2)}),
        ("I(k > 0) + I(k > 1)", {"I(k > 0)": ("k", 0, 1), "I(k > 1)": ("k", 1, 2)}),
        ("I(k > 1) * c \n v ~ k", {"I(k > 1)": ("k", 1, 2), "c[T.b]": ("c", "a", "b")}),
        ("d + I(k > 1) + I((k > 1) & (d == 1))", {"I(k > 1)": ("k", 1, 2), "d": ("d", 0, 1)}),
        ("I(1 * (k > 1)) + I((k > 1) * x)", {"I(k > 1)": ("k", 1, 2)}),
        ("I((k > 0) & (k < 3)) + I(k >= 3)", {"I(k >= 3)": ("k", 0, 3)}),
        ("I(c == 'b') + I(c == 'c')", {"c[T.b]": ("c", "a", "b"), "c[T.c]": ("c", "a", "c")}),
    ],
)
def test_comparisons_have_the_effects_of_dummies(right, changes):
    model = bs.System(f"h: y ~ x + {right}", DATA, **AT_ZERO)
    idata = draws(model)
    effects = model.marginal_effects(idata).sel(equation="h")
    for name, (column, *ends) in changes.items():
        low, high = (model.predict(idata, DATA.assign(**{column: end})) for end in ends)
        expected = (high - low).sel(equation="h").mean("row")
        np.testing.assert_allclose(effects.sel(regressor=name), expected)


def test_a_slope_is_right_for_a_skewed_column_and_left_out_if_there_is_none():
    data = DATA.assign(s=np.exp(4 * DATA.z))
    model = bs.System("v ~ log(s) + I(log(s)**2)", data)
    idata = draws(model)
    _, a, b = idata["posterior"]["v"].values[0, 0]
    expected = ((a + 2 * b * np.log(data.s)) / data.s).mean()
    assert float(model.marginal_effects(idata)[0, 0, 0, 0]) == pytest.approx(expected, rel=1e-3)
    for right, reason in {
        "sqrt(k) + k": "infinite",
        "I(sign(k - 1.5) * x)": "zero",
    }.items():
        model = bs.System(f"v ~ x + {right}", DATA)
        with pytest.warns(bs.ModelWarning, match=f"leaves out 'k'.*{reason}"):
            assert model.marginal_effects(draws(model))["regressor"].values.tolist() == ["x"]
    model = bs.System("v ~ C(k + d)", DATA)
    with pytest.raises(bs.ModelError, match=r"cannot take 'C\(k \+ d\)'"):
        model.marginal_effects(draws(model))


def test_a_level_is_not_mistaken_for_the_pole_of_its_log():
    """From the upper limit, half of Newton's step towards the lower one lands on log(0)."""
    data = DATA.assign(y=np.expm1(DATA.y.clip(0, 2)))
    model = bs.System("h: log1p(y) ~ x", data, censored={"h": (0, 2)})
    found = model.simulate({"h[Intercept]": 0, "h[x]": -1}, errors=DATA.z.values)
    np.testing.assert_allclose(found.y, np.expm1((DATA.z - DATA.x).clip(0, 2)))
