"""The reference prior: its density, its exact cases, and what it promises of older calls."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from arviz_stats.base import array_stats
from scipy import stats

import bsem_pymc as bs
from bsem_pymc.engine.planning.sweep import plan_sweep
from tests import models
from tests.checks import ERRORS, assert_agree, normal_slope, residuals

pytestmark = pytest.mark.filterwarnings(models.SIGN, models.FAR)
LOOP = "a ~ b + x + u \n b ~ a + z + v"
ALL_OF_LOOP = [f"a[{t}]" for t in ("Intercept", *"bxu")] + [
    f"b[{t}]" for t in ("Intercept", *"azv")
]
FLAT = {"a[x]": "Flat()"}


def log_jeffreys(model, values):
    """From the rows, by differencing the reduced form of G variables that no identity ties."""
    structure, layout = model._spec, model._spec.layout
    w, size = layout.matrix() * np.sqrt(layout.weights())[:, None], structure.size
    z, y = w[:, layout.exogenous], w[:, layout.endogenous[:size]]
    member = np.eye(len(structure.counts))[layout.group]
    own = set(structure.coefficients.column[structure.coefficients.varies])
    is_own = [j in own or structure.gamma_varies for j in layout.exogenous]
    design = np.hstack([z, *(z[:, is_own] * column[:, None] for column in member.T)])
    steps = structure.raw.matrix.toarray().T

    def fit(at, h):
        matrix = structure.matrix(at, h)
        reduced = -matrix[list(layout.exogenous)] @ np.linalg.inv(matrix[list(layout.endogenous)])
        return z[layout.group == h] @ reduced[:, :size]

    information = 0.0
    for h in range(len(structure.counts)):
        rows = layout.group == h if structure.by_group else slice(None)
        errors = y[rows] - design[rows] @ np.linalg.lstsq(design[rows], y[rows])[0]
        spare = len(errors) - np.linalg.matrix_rank(design[rows])
        whiten = np.linalg.inv(np.linalg.cholesky(errors.T @ errors / spare)).T
        slopes = [(fit(values + s, h) - fit(values - s, h)) @ whiten for s in 1e-5 * steps]
        information += np.einsum("irg,jrg->ij", slopes, slopes)
    precision = np.zeros(len(values))
    for marginal in structure.prior.stated:
        precision[marginal.about] = marginal.dist.parameters[1] ** -2
    return np.linalg.slogdet(information / 4e-10 + steps * precision @ steps.T)[1] / 2


def log_reference(model, values):
    """What the samplers' prior has, beside the coefficients' own densities."""
    structure = model._spec
    total = model._posterior.log_prior(structure.coordinates.theta(values))
    for marginal in structure.prior.marginals:
        total -= stats.norm.logpdf(marginal.node.at(values), *marginal.dist.parameters)
    return total


def some_points(model):
    noise = np.random.default_rng(0).standard_normal((4, len(model._spec.raw)))
    return model._spec.coordinates.coefficients(model._posterior.start + 0.7 * noise)


@pytest.mark.parametrize(
    "options",
    [
        {"equations": LOOP, "weights": "w"},
        {"equations": "a ~ 0 + b + x + u \n b ~ a + z + v"},
        {"equations": LOOP, "restrictions": ["a[b] = b[a]"]},
        {"equations": LOOP, "priors": {"a[b]": "Normal(0, 1)", "b[Intercept]": "Normal(0, 5)"}},
        {"equations": "a ~ x + u + z + v \n b ~ a + z + v + x \n c ~ b + x + z"},
        {"equations": LOOP, "groups": "g", "varying": ["Intercept"]},
        {"equations": LOOP, "groups": "g", "varying": ["a[Intercept]", "z"], "weights": "w"},
        {"equations": LOOP, "groups": "g", "varying": ["Intercept"], "covariance": "by_group"},
        {"equations": LOOP, "groups": "g", "varying": ["Intercept", "a[b]"]},
        {"equations": "b ~ a + z + v", "endogenous": ["a"], "instruments": ["u"]},
    ],
)
def test_the_density_is_the_volume_of_the_reduced_forms(options):
    model = bs.System(data=models.simulated(), **options)
    values = some_points(model)
    expected = np.array([log_jeffreys(model, row) for row in values])
    for found in model._spec.prior.reference.instrument_sets:
        expected -= found.surplus / 2 * np.array([log_strength(model, v, found) for v in values])
    assert np.ptp(expected) > 1e-3
    assert np.ptp(log_reference(model, values) - expected) < 1e-6


@pytest.mark.parametrize(
    ("options", "controls", "first_stage", "surplus"),
    [
        (
            {"equations": "a ~ total + x + u \n b ~ z + w \n total = a + b + v"},
            lambda d: [d.x, d.u],
            lambda d, b: b[-2] * d.z + b[-1] * d.w + d.v,
            1.0,
        ),
        (
            {"equations": LOOP, "restrictions": ["a[b] = b[a]", "a[x] + a[u] = 1.5"]},
            lambda d: [d.x - d.u],
            lambda d, b: b[-2] * d.z + b[-1] * d.v + 1.5 * b[-3] * d.u,
            0.5,
        ),
    ],
    ids=["an identity", "equalities"],
)
def test_a_term_with_a_known_coefficient_adds_to_a_first_stage(
    options, controls, first_stage, surplus
):
    data = models.simulated()
    model = bs.System(data=data, **options)
    values, w = some_points(model), model._spec.layout.matrix()
    expected = np.array([log_jeffreys(model, row) for row in values])
    for i, row in enumerate(values):
        fit = residuals(first_stage(data, row), np.transpose([np.ones(60), *controls(data)]))
        errors = residuals(w @ model._spec.matrix(row)[:, :2], w[:, model._spec.layout.exogenous])
        expected[i] -= surplus / 2 * np.log(fit @ fit * np.linalg.inv(errors.T @ errors)[1, 1])
    assert np.ptp(log_reference(model, values) - expected) < 1e-6


def log_strength(model, values, found):
    """The log of one equation's concentration parameter, from the rows."""
    structure, layout, (g,) = model._spec, model._spec.layout, found.equations
    w, matrix = layout.matrix(), structure.matrix(values)
    others = {j for e in layout.equations if e is not layout.equations[g] for j in e.columns}
    own = [j for j in layout.equations[g].columns if j in layout.exogenous and j not in others]
    fit = residuals(w[:, own], w[:, [j for j in layout.exogenous if j in others]]) @ matrix[own, g]
    errors = residuals(w @ matrix[:, : structure.size], w[:, layout.exogenous])
    return np.log(fit @ fit * np.linalg.inv(errors.T @ errors)[g, g])


def test_one_equation_s_prior_is_flat_but_for_the_first_stages_strength():
    data = models.many_instruments(80, 7, 2)
    model = bs.System("y ~ x1 + x2 + w", data, endogenous=["x1", "x2"], instruments=models.z(7))
    values = some_points(model)
    z, controls = data[models.z(7)].to_numpy(), np.column_stack([np.ones(80), data.w])
    z = z - controls @ np.linalg.lstsq(controls, z)[0]
    fits = z @ values[:, 4:].reshape(4, 2, 9)[..., 2:].mT
    expected = -(7 - 2 - 1) / 2 * np.linalg.slogdet(fits.mT @ fits)[1]
    assert np.ptp(log_reference(model, values) - expected) < 1e-8


def test_without_endogenous_regressors_it_is_the_diffuse_prior():
    fits = [
        bs.System("a ~ x \n b ~ z", models.simulated(), default_prior=name).fit(random_seed=1)
        for name in ("reference", "diffuse")
    ]
    assert fits[0]["posterior"]["a"].equals(fits[1]["posterior"]["a"])


def as_draws(columns):
    return xr.Dataset(
        {
            name: (("chain", "draw"), x[: x.size // 4 * 4].reshape(4, -1))
            for name, x in columns.items()
        }
    )


def slopes_of(model, idata, names):
    columns = model._names.table(idata["posterior"])
    draws = as_draws({name: columns[name].ravel() for name in names})
    return draws.assign_attrs(idata.attrs)


@pytest.mark.filterwarnings("ignore:The importance weights")  # 16 rows leave very long tails.
@pytest.mark.parametrize("method", ["gibbs", "collapsed", "importance"])
@pytest.mark.parametrize("is_loop", [True, False])
def test_an_exactly_identified_system_has_the_reduced_form_s_matrix_t(method, is_loop):
    data, rng, count = models.simulated(16), np.random.default_rng(0), 100_000
    if is_loop:
        model = bs.System("a ~ b + u \n b ~ a + z", data, keep_sign=False)
    else:
        model = bs.System("b ~ a + z", data, endogenous=["a"], instruments=["u"])
    z, y = np.column_stack([np.ones(16), data.u, data.z]), data[["a", "b"]].to_numpy()
    estimate = np.linalg.lstsq(z, y)[0]
    omega = stats.invwishart(16 - 3, (y - z @ estimate).T @ (y - z @ estimate)).rvs(count, rng)
    noise = rng.standard_normal((count, 3, 2)) @ np.linalg.cholesky(omega).mT
    (_, a_u, a_z), (_, b_u, b_z) = (estimate + np.linalg.cholesky(np.linalg.inv(z.T @ z)) @ noise).T
    exact = {"b[a]": b_u / a_u, "b[z]": b_z - a_z * b_u / a_u}
    exact |= {"a[b]": a_z / b_z, "a[u]": a_u - b_u * a_z / b_z} if is_loop else {"a[u]": a_u}
    normals = {"b[a]": normal_slope(data.b, data.a, z[:, [0, 2]], z[:, [1]])}
    normals |= {"a[b]": normal_slope(data.a, data.b, z[:, :2], z[:, [2]])} if is_loop else {}
    # The normal slopes, as a chance of keeping each draw.
    heights = [-(((exact[k] - d.mean()) / d.std()) ** 2) / 2 for k, d in normals.items()]
    kept = np.log(rng.random(count)) < np.sum(heights, axis=0)
    ours = slopes_of(model, model.fit(method, draws=10_000, random_seed=1), exact)
    fits = {"exact": as_draws({k: x[kept] for k, x in exact.items()}), method: ours}
    assert_agree(None, fits, despite="Pareto k")


def assert_quantiles(draws, points, shares, their_ess=np.inf, rounding=0.0):
    for point, share in zip(points, shares, strict=True):
        ess = array_stats.ess(1.0 * (draws < point), method="mean")
        error = ERRORS * np.sqrt(share * (1 - share) * (1 / ess + 1 / their_ess))
        assert (draws < point - rounding).mean() - error < share
        assert (draws < point + rounding).mean() + error > share


@pytest.mark.parametrize(
    ("count", "concentration", "method"),
    [(30, 30, "collapsed"), (30, 0, "collapsed"), (3, 3, "collapsed"), (10, 20, "gibbs")],
)
def test_many_instruments_give_the_slope_its_random_effects_marginal(count, concentration, method):
    data = models.many_instruments(50_000, count, concentration=concentration)  # So Ω is known.
    model = bs.System("y ~ x1 + w", data, endogenous=["x1"], instruments=models.z(count))
    y, controls = data[["y", "x1"]].to_numpy(), np.column_stack([np.ones(len(data)), data.w])
    z = np.column_stack([controls, data[models.z(count)]])
    fits = [x @ np.linalg.lstsq(x, y)[0] for x in (controls, z)]
    root = np.linalg.cholesky((y - fits[1]).T @ (y - fits[1]) / (len(y) - z.shape[1]))
    angles = np.linspace(0, np.pi, 20_001)[1:]
    u = np.array([np.cos(angles), np.sin(angles)])
    explained = np.linalg.solve(root, (fits[1] - fits[0]).T)
    q = np.einsum("ia,ij,ja->a", u, explained @ explained.T, u)
    # The integral over τ², in s = 1 / (1 + τ²), is an incomplete gamma function.
    logs = q / 2 + stats.gamma.logcdf(q / 2, count / 2 - 1) - (count / 2 - 1) * np.log(q)
    slopes = np.divide(*(root @ u))
    order, weights = np.argsort(slopes), np.exp(logs - logs.max())
    weights *= normal_slope(data.y, data.x1, controls, z[:, 2:]).pdf(slopes)
    shares = [0.05, 0.25, 0.5, 0.75, 0.95]
    points = np.interp(shares, np.cumsum(weights[order]) / weights.sum(), slopes[order])
    draws = model.fit(method, draws=10_000, random_seed=1, progressbar=False)["posterior"]["y"]
    assert_quantiles(draws.sel(y_term="x1").values, points, shares)


@pytest.mark.parametrize("count", [2, 4, 9])  # No latent precision; a singular one; a regular one.
def test_the_move_for_first_stages_agrees_with_the_general_sampler(count):
    data = models.many_instruments(40, count, 2, concentration=8)
    model = bs.System("y ~ x1 + x2 + w", data, endogenous=["x1", "x2"], instruments=models.z(count))
    assert plan_sweep(model._posterior, collapsed=True).limited is not None
    fits = {
        m: model.fit(m, draws=6000, random_seed=1, progressbar=False)
        for m in ("gibbs", "collapsed")
    }
    assert_agree(model, fits)


@pytest.mark.parametrize(
    ("name", "coefficient", "points", "rounding"),
    [
        ("kmenta", "demand[price]", (-0.387, -0.227, -0.029), 5e-4),
        ("kmenta", "demand[income]", (0.215, 0.307, 0.388), 5e-4),
        ("hours", "lwage[hours]", (-0.25e-3, 0.25e-3, 0.94e-3), 5e-6),
        ("klein", "consumption[profits]", (-0.88, -0.02, 0.23), 5e-3),
    ],
)
def test_real_data_against_an_independent_program(name, coefficient, points, rounding):
    """Its own Monte Carlo error is not known, and is taken as that of 2,000 draws."""
    model = models.example(name, keep_sign=False)
    draws = model._names.table(model.fit(random_seed=1, progressbar=False)["posterior"])
    assert_quantiles(draws[coefficient], points, (0.05, 0.5, 0.95), 2000, rounding)


def test_which_variable_is_on_the_left_matters_only_through_the_normal_slopes():
    def without_normal_slopes(model, values):
        thetas = model._spec.coordinates.theta(values)
        rest = model._posterior.log_density(thetas) - model._posterior.log_prior(thetas)
        return rest + log_reference(model, values)

    usual = models.example("kmenta")
    turned = bs.System(
        "demand: consumption ~ price + income \n supply: price ~ consumption + farm_price + trend",
        bs.datasets.load("kmenta"),
    )
    values = some_points(usual)
    slope, other = values[:, 4], values.copy()
    other[:, 3:] /= -slope[:, None]
    other[:, 4] = 1 / slope
    stretch = -5 * np.log(np.abs(slope))  # Of three ratios and a reciprocal.
    gaps = without_normal_slopes(usual, values) - without_normal_slopes(turned, other) - stretch
    assert np.ptp(gaps) < 1e-8


def test_a_stated_prior_stays_nearly_as_stated_when_the_instrument_is_noise():
    """To a tenth of its sd. Long runs of two methods put 52% of the posterior below its median."""
    data = models.many_instruments(2000, 1)
    for name in ("y", "x1"):  # Exactly uncorrelated with the instrument.
        x = np.column_stack([np.ones(2000), data.z1])
        data[name] -= x @ np.linalg.lstsq(x, data[name])[0]
    priors = {"y[x1]": "Normal(2, 0.5)"}
    model = bs.System("y ~ x1", data, endogenous=["x1"], instruments=["z1"], priors=priors)
    draws = model.fit(random_seed=1, progressbar=False)["posterior"]["y"].values[..., 1]
    shares = [0.05, 0.5, 0.95]
    assert_quantiles(draws, stats.norm.ppf(shares, 2, 0.5), shares, rounding=0.05)


def test_a_negative_determinant_is_kept_only_if_the_data_show_it():
    def kept(strength):
        data = models.simulated(200).assign(z=lambda d: d.z - 2, u=lambda d: d.u - 2)
        x, errors = np.column_stack([np.ones(200), data.u, data.z]), data[["c", "v"]].to_numpy()
        errors = errors - x @ np.linalg.lstsq(x, errors)[0]  # So 2SLS is the truth.
        shocks = (strength * data[["u", "z"]].to_numpy() + errors).T
        data[["a", "b"]] = np.linalg.solve([[1, -1.1], [-1.1, 1]], shocks).T
        model = bs.System("a ~ b + u \n b ~ a + z", data)
        draws = model.fit(random_seed=1, progressbar=False)["posterior"]
        return set(np.sign(1 - draws["a"].values[..., 1] * draws["b"].values[..., 1]).ravel())

    assert kept(3.0) == {-1}
    assert kept(0.05) == {1}


def test_a_first_stage_written_out_has_the_same_prior():
    data = models.many_instruments(60, 6, concentration=10)
    given = bs.System("y ~ x1 + w", data, endogenous=["x1"], instruments=models.z(6))
    written = bs.System(f"y ~ x1 + w \n x1 ~ w + {' + '.join(models.z(6))}", data)
    values = some_points(given)
    assert np.ptp(log_reference(given, values) - log_reference(written, values)) < 1e-9
    assert "learns the strength of the 6 instrument(s) in 'x1'" in str(written)


@pytest.mark.parametrize(
    ("rows", "options", "reason"),
    [
        (6, {}, "needs 7 rows"),
        (20, {"groups": "g", "covariance": "by_group"}, "needs 7 rows in group 'p'"),
        (60, {"priors": dict.fromkeys(ALL_OF_LOOP, "Normal(0, 2)") | FLAT}, "flat prior on 'a.x.'"),
    ],
)
@pytest.mark.parametrize("name", ["auto", "reference"])
def test_it_falls_back_and_says_so(rows, options, reason, name):
    data = models.simulated(rows)
    with pytest.warns(bs.ModelWarning, match=f"reference prior cannot be used.*{reason}"):
        model = bs.System(LOOP, data, default_prior=name, **options)
    weak = bs.System(LOOP, data, default_prior="weak", **options)
    values = some_points(weak)
    densities = [m._posterior.log_density(m._spec.coordinates.theta(values)) for m in (model, weak)]
    np.testing.assert_array_equal(*densities)
    assert "In place of the reference prior" in str(model)


def test_calls_that_need_a_proper_prior_use_the_weak_one_and_say_so():
    default, weak = models.example("kmenta"), models.example("kmenta", default_prior="weak")
    with pytest.warns(bs.ModelWarning, match='marginal likelihood.*default_prior="weak"'):
        evidence = default.log_marginal_likelihood(draws=5000, random_seed=1)
    assert evidence == weak.log_marginal_likelihood(draws=5000, random_seed=1)
    with pytest.warns(bs.ModelWarning, match='prior_predictive.*default_prior="weak"'):
        prior = default.prior_predictive(50, random_seed=1)["prior"]
    assert prior.equals(weak.prior_predictive(50, random_seed=1)["prior"])
    with pytest.warns(bs.ModelWarning, match="marginal likelihood"):
        factor = bs.bayes_factor(default, weak, draws=5000, random_seed=1)
    assert abs(factor.value) < ERRORS * factor.se


def test_sensitivity_is_to_the_prior_that_was_fitted():
    def sensitivity(concentration):
        data = models.many_instruments(300, 1, concentration=concentration)
        model = bs.System("y ~ x1", data, endogenous=["x1"], instruments=["z1"])
        return model.prior_sensitivity(model.fit(random_seed=1)).loc["y[x1]", "prior"]

    assert sensitivity(3000) < 0.05 < sensitivity(2)


def test_a_saved_result_keeps_its_prior(tmp_path):
    model = models.example("kmenta")
    bs.save(tmp_path / "fit.nc", model, model.fit(random_seed=1))
    loaded, idata = bs.load(tmp_path / "fit.nc")
    assert "uniform over the reduced forms" in str(loaded)
    pd.testing.assert_frame_equal(loaded.summary(loaded.fit(random_seed=1)), model.summary(idata))
