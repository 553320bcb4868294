"""Each scheme, against the algebra of a textbook or a plain loop. The data is simulated."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import xarray as xr
from scipy import linalg, optimize, stats

import bsem_pymc as bs
from benchmarks import svars
from bsem_pymc.analysis.identifying.bounds import robust_interval, search_bounds
from bsem_pymc.analysis.identifying.rotations import Cone, draw_rotations, weigh_zeros
from tests.checks import ERRORS

LAGS = np.array([[[0.6, 0.2, 0.1], [-0.1, 0.6, 0.2], [-0.2, 0.1, 0.5]], np.diag([0.1, -0.1, 0.2])])
IMPACT = np.array([[1.0, 0.4, -0.3], [0.3, -0.8, 0.5], [0.2, 0.3, 0.6]])
DATA, SHOCKS = svars.simulate(LAGS, IMPACT, 160, np.random.default_rng(0))
QUARTERS = pd.period_range("1980Q1", periods=160, freq="Q")
DATED = DATA.assign(quarter=QUARTERS.astype(str))
PROXY = pd.Series(SHOCKS[:, 0] + np.random.default_rng(1).standard_normal(160))
RIGHT = "lag(y0, 1:2) + lag(y1, 1:2) + lag(y2, 1:2)"
SIGNS = {"supply": {"y0": "+", "y1": "-"}, "demand": {"y0": ("+", 2), "y1": "+"}}


def var(data=DATED, draws=300, right=RIGHT, lefts=("y0", "y1", "y2"), **options):
    model = bs.System([f"{left} ~ {right}" for left in lefts], data, time="quarter", **options)
    return model, model.fit(draws=draws, random_seed=1, progressbar=False)


@pytest.fixture(scope="module")
def fit():
    return var()


def flat(array):
    return np.concatenate(np.asarray(array))


def matrices(idata):
    """By draw: the lags as `svars` has them, and Σ."""
    draws = idata["posterior"]
    b = np.stack([flat(draws[f"y{g}"])[:, 1:] for g in range(3)], axis=-1)
    return b.reshape(-1, 3, 2, 3).swapaxes(1, 2), flat(draws["Sigma"])


def paths(model, idata, horizon=4, **options):
    result = model.impulse_responses(idata, horizon, **{"standardised": True} | options)
    return flat(result["structural_shock"])


def test_an_order_gives_the_cholesky_factor(fit):
    model, idata = fit
    identified, (lags, sigma), order = (
        model.identify(idata, recursive=["y2", "y0", "y1"]),
        matrices(idata),
        [2, 0, 1],
    )
    impact = np.linalg.cholesky(sigma[:, order][:, :, order]).mT[:, :, np.argsort(order)]
    expected = [svars.responses(*pair, 4) for pair in zip(lags, impact, strict=True)]
    np.testing.assert_allclose(paths(model, identified), expected, atol=1e-10)
    units = paths(model, identified, 0, standardised=False)[:, 0, range(3), order]
    np.testing.assert_allclose(units, 1.0)
    assert "impact" not in idata["posterior"]


def test_the_long_run_is_triangular_whether_growth_is_a_column_or_a_difference(fit):
    model, idata = fit
    with pytest.warns(bs.ModelWarning, match="correlated.*identify"):
        model.impulse_responses(idata, 1, standardised=True)
    identified = model.identify(idata, long_run=["y0", "y1", "y2"])
    lags, sigma = matrices(identified)
    total = np.linalg.inv(np.eye(3) - lags.sum(axis=1))
    expected = np.linalg.cholesky(total.mT @ sigma @ total).mT @ np.linalg.inv(total)
    np.testing.assert_allclose(flat(identified["posterior"]["impact"]), expected, atol=1e-8)

    levels = DATED.assign(z=DATED.y0.cumsum())
    options = {"lefts": ("y0: diff(z)", "y1", "y2"), "right": RIGHT.replace("y0", "diff(z)")}
    (first, a), (second, b) = var(levels, **options), var(levels[1:])
    found = paths(first, first.identify(a, long_run=["z", "y1"]), 6)
    growth = paths(second, second.identify(b, long_run=["y0", "y1"]), 6, cumulative=True)
    np.testing.assert_allclose(found[..., 0], growth[..., 0], atol=1e-6)


def test_signs_weigh_each_draw_by_the_share_of_its_rotations_that_pass():
    """A shock raises two errors with the correlation r with a probability of 1 - arccos(r) / π."""
    model, idata = var(draws=4000, lefts=("y0", "y1"), right="lag(y0) + lag(y1)")
    r = np.where(np.arange(4000) % 2, 0.8, -0.8)
    idata["posterior"]["Sigma"].values[:] = np.eye(2) + r[:, None, None] * (1 - np.eye(2))
    found = model.identify(idata, signs={"both": {"y0": "+", "y1": "+"}}, random_seed=1)
    share, kept = 1 - np.arccos(0.8) / np.pi, flat(found["posterior"]["Sigma"])[:, 0, 1] > 0
    assert len(kept) == 16_000
    assert abs(kept.mean() - share) < ERRORS * (share * (1 - share) / len(kept)) ** 0.5
    assert abs(found.attrs["share_accepted"] - 0.5) < ERRORS * (0.25 / 64_000) ** 0.5
    assert 4000 < found.attrs["effective_draws"] < 16_000


def test_signs_agree_with_a_plain_loop_over_whole_rotations(fit):
    model, idata = fit
    found = paths(model, model.identify(idata, signs=SIGNS, horizon=1, random_seed=1), 2)
    (lags, sigma), kept = matrices(idata), []
    rotations = stats.ortho_group.rvs(3, 20 * len(lags), random_state=1).reshape(-1, 20, 3, 3)
    for own, root, q in zip(lags, np.linalg.cholesky(sigma), rotations, strict=True):
        x = svars.responses(own, q[:, :2] @ root.T, 2).swapaxes(0, 1)
        x = x * np.sign(x[:, :1, :, :1])
        passes = (x[:, :2, 0, :2] * [1, -1] > 0).all(axis=(1, 2)) & (x[:, :, 1, 0] > 0).all(axis=1)
        kept += list(x[passes & (x[:, :2, 1, 1] > 0).all(axis=1)])
    error = np.hypot(stats.sem(found), stats.sem(kept))
    assert (abs(found.mean(axis=0) - np.mean(kept, axis=0)) < ERRORS * error).all()


def test_zeros_have_the_weights_that_numerical_volume_elements_give():
    """Two shocks each have a zero, which leaves one angle. A₀ is a function of it and of Σ."""
    cells, rng, ratios = np.tril_indices(3), np.random.default_rng(0), []

    def impact(x):
        sigma = np.zeros((3, 3))
        sigma[cells] = x[:6]
        root = np.linalg.cholesky(sigma + np.tril(sigma, -1).T)
        first = np.array([0, np.cos(x[6]), np.sin(x[6])])  # No impact on the first variable.
        second = np.cross(first, root[1]) / np.linalg.norm(np.cross(first, root[1]))
        return root, np.array([first, second, np.cross(first, second)]) @ root.T

    for _ in range(5):
        x = np.append(stats.wishart.rvs(6, np.eye(3), random_state=rng)[cells], rng.uniform(0, 6))
        slopes = optimize.approx_fprime(x, lambda x: np.linalg.inv(impact(x)[1]).ravel(), 1e-7)
        root, whole = impact(x)
        theirs = abs(np.linalg.det(whole)) ** 7 * np.linalg.det(slopes.T @ slopes) ** 0.5
        cones = [Cone(np.ones((1, 1, 3)), root[None, [g]]) for g in (0, 1)]

        class Fixed:
            units = iter(np.linalg.solve(root, whole.T).T)

            def standard_normal(self, shape):
                return next(self.units).reshape(shape)

        q, _, volumes = draw_rotations(cones, 1, Fixed())
        ratios.append(theirs * weigh_zeros(cones, [0], q[0] @ root.T)[0] ** -1 * volumes[0, 0])
    np.testing.assert_allclose(ratios, ratios[0], rtol=1e-3)


def test_zeros_hold_and_their_weights_do_not_depend_on_units():
    signs = {"a": {"y0": "+", "y1": "+"}, "b": {"y0": "0", "y2": "+"}}
    found = []
    for unit in (1, 1000):
        model, idata = var(DATED.assign(y1=unit * DATED.y1))
        found.append(flat(model.identify(idata, signs=signs, random_seed=1)["posterior"]["impact"]))
    np.testing.assert_allclose(found[0][:, 1, 0], 0.0, atol=1e-12)
    np.testing.assert_allclose(found[0] * [1, 1000, 1], found[1], atol=1e-6)


def test_the_bounds_are_those_of_the_best_set_of_binding_signs():
    """Each subset of the signs, held at zero, gives a candidate in closed form."""
    rng = np.random.default_rng(0)
    signs, responses = rng.normal(0.5, 1, (7, 4)), rng.normal(size=(30, 4))
    signs /= np.linalg.norm(signs, axis=1, keepdims=True)
    candidates = []
    for subset in range(2**7):
        free = linalg.null_space(signs[[i for i in range(7) if subset >> i & 1]])
        if free.size:
            x = responses @ free @ free.T
            candidates += list(x / np.linalg.norm(x, axis=1, keepdims=True))
    q = np.array([*candidates, *np.negative(candidates)])
    values = q[(q @ signs.T > -1e-12).all(axis=1)] @ responses.T
    found = search_bounds([Cone(signs[None], signs[None, :0])], responses, [None], rng)[:, 0]
    np.testing.assert_allclose(found, [values.min(axis=0), values.max(axis=0)], atol=1e-7)


def test_zeros_that_make_an_order_leave_a_set_of_one_point(fit):
    model, idata = fit
    signs = {"a": {"y0": "+", "y1": "0", "y2": "0"}, "b": {"y1": "+", "y2": "0"}, "c": {"y2": "+"}}
    few = idata.isel(draw=slice(8))
    result = model.impulse_responses(model.identify(few, signs=signs, random_seed=1), 1)
    expected = paths(model, model.identify(few, recursive=["y2", "y1", "y0"]), 1)[:, :, ::-1]
    np.testing.assert_allclose(result["identified_set"], [expected.mean(axis=0)] * 2, atol=1e-9)


def test_a_robust_interval_is_the_shortest_that_holds_whole_sets():
    bounds = np.array([[0, 1], [-5, 1], [0.5, 2], [-0.5, 1], [0, 3]], float)[..., None]
    np.testing.assert_array_equal(robust_interval(bounds, 0.8)[:, 0], [-0.5, 3])


def test_the_identified_set_holds_the_draws_and_may_have_no_bound_once_scaled(fit):
    model, idata = fit
    signs = {"supply": SIGNS["supply"]}
    result = model.impulse_responses(model.identify(idata, signs=signs), 3, cumulative=True)
    lower, upper = result["identified_set"]
    mean = result["structural_shock"].mean(["chain", "draw"])
    assert ((lower < mean) & (mean < upper)).all()
    assert (result["robust_interval"].diff("bound").values[0] >= upper - lower - 1e-9).all()
    assert abs(lower.sel(horizon=0, endogenous="y0")) < 1e-9
    assert len(bs.plots.impulse_responses(result).axes[0].lines) == 6

    scaled = model.identify(idata, signs=signs, scale={"supply": ("y0", 2.0)})
    ends = model.impulse_responses(scaled, 0)["identified_set"].values[:, 0, 0]
    np.testing.assert_allclose(ends[:, :2], [[2, -np.inf], [2, 0]], atol=1e-6)


def test_a_proxy_gives_the_instrumental_estimate_with_its_robust_error(fit):
    model, idata = fit
    found = model.identify(idata, proxy={"y0": PROXY[40:]}, random_seed=1)
    errors, m = sm.tsa.VAR(DATA).fit(2).resid.loc[40:], sm.add_constant(PROXY[40:])
    first = sm.OLS(errors.y0, m)
    expected = [first.fit(cov_type=kind).fvalue for kind in ("nonrobust", "HC0")]
    assert [found.attrs["proxy_f"], found.attrs["proxy_robust_f"]] == pytest.approx(expected, 0.02)
    x, ratios = PROXY[40:] - PROXY[40:].mean(), paths(model, found, 0, standardised=False)[:, 0, 0]
    for g in (1, 2):
        y = errors[f"y{g}"]
        slope = x @ y / (x @ errors.y0)
        se = np.linalg.norm(x * (y - slope * errors.y0)) / abs(x @ errors.y0)
        lower, median, upper = np.quantile(ratios[:, g], [0.16, 0.5, 0.84])
        assert abs(median - slope) < 0.2 * se
        assert 0.9 < (upper - lower) / 2 / se < 1.3
    impact, sigma = flat(found["posterior"]["impact"]), matrices(found)[1]
    np.testing.assert_allclose(impact @ np.linalg.solve(sigma, impact.mT), 1.0)


@pytest.mark.parametrize(
    "labels",
    [QUARTERS, QUARTERS.astype(str), QUARTERS.start_time, QUARTERS.end_time.normalize()],
    ids=["periods", "text", "first days", "last days"],
)
def test_a_proxy_is_matched_by_period_whatever_the_rows_order(fit, labels):
    model, idata = fit
    shuffled = var(DATED.sample(frac=1, random_state=0))[0]
    expected, *others = (
        each.identify(idata, proxy={"y0": series}, random_seed=1)["posterior"]["impact"]
        for each, series in (
            (model, PROXY[40:].reindex(range(160)).to_numpy()),
            (shuffled, PROXY[40:]),
            (shuffled, PROXY.set_axis(labels)[40:][::-1]),
        )
    )
    for found in others:
        np.testing.assert_allclose(found, expected)


def test_numbers_that_could_be_the_index_or_the_periods_are_told_apart_or_refused():
    model, idata = var(DATA.assign(quarter=range(5, 165)), 20)
    by_index = model.identify(idata, proxy={"y0": PROXY[9:]}).attrs["proxy_f"]
    for series in (
        PROXY.set_axis(range(5, 165))[9:],
        PROXY.set_axis(pd.Index(range(5, 165), name="quarter"))[9:],
    ):
        assert model.identify(idata, proxy={"y0": series}).attrs["proxy_f"] == by_index
    with pytest.raises(bs.ModelError, match="index or its periods"):
        model.identify(idata, proxy={"y0": PROXY.set_axis(range(100, 260))})


def test_a_weak_proxy_and_a_doubtful_scale_draw_warnings(fit):
    model, idata = fit
    with pytest.warns(bs.ModelWarning, match="proxy is weak"):
        model.identify(idata, proxy={"y0": PROXY[::-1].to_numpy()})
    with pytest.warns(bs.ModelWarning, match="handful"):
        model.identify(
            idata,
            proxy={"y0": SHOCKS[:, 0] * (abs(SHOCKS[:, 0]) >= np.sort(abs(SHOCKS[2:, 0]))[-4])},
        )
    with pytest.warns(bs.ModelWarning, match="change sign"):
        model.identify(idata, signs={"a": {"y0": "+"}}, scale={"a": ("y2", 1)})


def test_other_shocks_are_a_remainder_and_scale_changes_only_responses(fit):
    model, idata = fit
    whole = model.identify(idata, recursive=["y1", "y0", "y2"])
    first = model.identify(idata, recursive=["y1"], scale={"y1": ("y1", -0.25)})
    for call in (model.variance_decomposition, model.historical_decomposition):
        parts, some = call(whole), call(first)
        assert some["shock"].values.tolist()[:2] == ["y1", "remainder"]
        np.testing.assert_allclose(some.sel(shock="y1"), parts.sel(shock="y1"), atol=1e-9)
        rest = parts.sel(shock=["y0", "y2"]).sum("shock")
        np.testing.assert_allclose(some.sel(shock="remainder"), rest, atol=1e-9)
    assert (
        bs.plots.variance_decomposition(model.variance_decomposition(first)).axes[1].get_title()
        == "remainder"
    )
    units = paths(model, whole, standardised=False)[:, :, :1]
    np.testing.assert_allclose(paths(model, first), -0.25 * units, atol=1e-12)


def test_a_sign_on_a_left_side_concerns_the_difference():
    options = {"lefts": ("growth: diff(z)", "y1", "y2"), "right": RIGHT.replace("y0", "diff(z)")}
    model, idata = var(DATED.assign(z=DATED.y0.cumsum()), **options)
    for name, falls in (("growth", False), ("diff(z)", False), ("z", True)):
        found = model.identify(idata, signs={"a": {name: "+"}}, horizon=4, random_seed=1)
        levels = paths(model, found["posterior"])[:, :, 0, 0]
        assert (levels > 0).all()
        assert (np.diff(levels) < 0).any() == falls


@pytest.mark.parametrize(
    "scheme",
    [{"recursive": ["y0"]}, {"signs": SIGNS}, {"proxy": {"y0": PROXY}}],
    ids=lambda x: next(iter(x)),
)
def test_a_result_is_saved_and_selected_whole(fit, scheme, tmp_path):
    model, idata = fit
    shock = "supply" if "signs" in scheme else "y0"
    found = model.identify(idata, **scheme, scale={shock: ("y0", 3.0)}, random_seed=1)
    bs.save(tmp_path / "var.nc", model, found)
    again, loaded = bs.load(tmp_path / "var.nc")
    expected = model.impulse_responses(found, 1)
    xr.testing.assert_identical(again.impulse_responses(loaded, 1), expected)
    assert found.attrs["identification"] in again.summary(loaded).attrs["notes"]
    one = paths(model, found["posterior"].sel(chain=2, draw=7), 1)
    np.testing.assert_allclose(one[0], expected["structural_shock"][2, 7])
    with pytest.raises(bs.ModelError, match="already identified"):
        model.identify(found, **scheme)


def test_equations_may_have_the_names_that_shocks_need():
    model, idata = var(draws=20, lefts=("impact: y0", "shock: y1", "remainder: y2"))
    found = model.identify(idata, recursive=["remainder", "shock"])
    shares = model.variance_decomposition(found, 0)
    assert shares["shock"].values.tolist() == ["remainder", "shock", "remainder_"]
    np.testing.assert_allclose(shares.sel(shock="remainder", endogenous="y2"), 1.0)


@pytest.mark.parametrize(
    ("scheme", "words"),
    [
        ({}, "one scheme"),
        ({"recursive": ["y0"], "long_run": ["y0"]}, "one scheme"),
        ({"recursive": ["y0", "y11"]}, "no variable 'y11'.*Did you mean 'y1'"),
        ({"recursive": ["y0", "y0"]}, "twice"),
        ({"recursive": {"y0", "y1"}}, "in order"),
        ({"recursive": ["y0"], "horizon": 3}, "how long signs hold"),
        ({"recursive": ["y0", "y1"], "scale": {"y1": ("y0", 1)}}, "no impact on 'y0'"),
        ({"recursive": ["y0"], "scale": {"policy": ("y0", 1)}}, "no shock 'policy'"),
        ({"recursive": ["y0"], "scale": {"y0": 0.25}}, "a variable and an impact"),
        ({"signs": {"a": {"y0": "up"}}}, "must be '\\+'"),
        ({"signs": {"y0": "+"}}, "name a shock"),
        ({"signs": {"a": {"y0": "0"}}}, "reversed"),
        ({"signs": {"a": {"y0": "+", "y1": ("0", 2)}}}, "on impact only"),
        ({"signs": {"a": {"y0": "+"}, "b": {"y0": "-"}}}, "nothing tells 'b' from 'a'"),
        (
            {"signs": {k: {"y0": "0", "y1": "0", "y2": ("+", len(k))} for k in ("a", "bb")}},
            "2 zeros",
        ),
        (
            {
                "signs": {
                    "a": {"y0": "0", "y1": "+", "y2": "0"},
                    "b": {"y0": "0", "y1": "+", "y2": "+"},
                    "c": {"y0": "-", "y1": ("+", 40), "y2": ("-", 40)},
                }
            },
            "No rotation meets",
        ),
        ({"proxy": {"y0": PROXY.set_axis(QUARTERS + 400)}}, "matches no row.*1980Q3"),
        ({"proxy": {"y0": PROXY[:5]}}, "only 3 rows"),
        ({"proxy": {"y0": 0 * PROXY}}, "same in every row"),
        ({"proxy": {"y0": "surprise"}}, "must be a pandas Series"),
        ({"proxy": {"y0": PROXY.astype(object).mask(PROXY.index == 7, "n/a")}}, "'n/a' at 7"),
        (
            {"proxy": {"y0": PROXY.set_axis(pd.period_range("1980", periods=160, freq="M"))}},
            "frequency",
        ),
        ({"proxy": {"y0": PROXY, "y1": PROXY}}, "one variable"),
    ],
)
def test_refusals(fit, scheme, words):
    with pytest.raises(bs.ModelError, match=words):
        fit[0].identify(fit[1], **scheme)


def test_models_that_have_no_such_shocks_are_refused():
    model, idata = var(DATED.assign(y0=DATED.y0 + 1.03 ** np.arange(160)), 50)
    with pytest.raises(bs.ModelError, match="no long run"):
        model.identify(idata, long_run=["y0", "y1"])
    model, idata = var(draws=50, correlated=False)
    with pytest.raises(bs.ModelError, match="already structural"):
        model.identify(idata, recursive=["y0"])
    lines = [*(f"y{g} ~ {RIGHT}" for g in range(3)), "total = y0 + y1"]
    model = bs.System(lines, DATED.assign(total=DATED.y0 + DATED.y1))
    with pytest.raises(bs.ModelError, match="'total' has no shock of its own"):
        model.identify(model.fit(draws=50), recursive=["y0", "y1", "total"])


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::bsem_pymc.errors.ModelWarning")  # Some proxies are weak.
@pytest.mark.parametrize("scheme", ["recursive", "long_run", "proxy"])
def test_bands_cover(scheme):
    shares = np.nanmean([svars.covered(scheme, seed) for seed in range(200)], axis=(0, 2))
    assert (shares > 0.82).all()
