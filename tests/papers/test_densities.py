"""Each document's PyMC model against its equations, written out with SciPy."""

import numpy as np
import pytest
from scipy import stats

import bsem_pymc as bs
from bsem_pymc.papers import equivalence_scales as eles
from bsem_pymc.papers import haavelmo, inflation, johnston, klein_bootstrap, sur, translog
from tests.checks import residuals


def assert_density(model, expected, spread=0.05):
    """At some points near the start, up to a constant. `expected` takes the free variables."""
    outputs = [model.logp(jacobian=False), *model.replace_rvs_by_values(model.free_RVs)]
    evaluate = model.compile_fn(outputs, inputs=model.value_vars, mode="FAST_COMPILE")
    rng, start, pairs = np.random.default_rng(0), model.initial_point(), []
    for _ in range(8):
        logp, *values = evaluate(
            {k: x + spread * rng.normal(size=x.shape) for k, x in start.items()}
        )
        pairs.append(
            (logp, expected(**{v.name: x for v, x in zip(model.free_RVs, values, strict=True)}))
        )
    ours, theirs = np.array(pairs, float).T
    is_inside = np.isfinite(theirs)
    assert list(np.isfinite(ours)) == list(is_inside)
    assert is_inside.sum() > 2
    assert np.ptp(ours[is_inside] - theirs[is_inside]) < 1e-6 + 1e-9 * np.abs(ours[is_inside]).max()
    return is_inside


def log_det(matrix):
    return np.linalg.slogdet(matrix)[1]


def log_errors(E, Sigma=None, rows=None):
    """Normal rows under the diffuse prior; or with Σ integrated out."""
    if Sigma is None:
        return -(rows or len(E)) / 2 * log_det(E.T @ E)
    return stats.multivariate_normal.logpdf(E, cov=Sigma).sum() - (len(Sigma) + 1) / 2 * log_det(
        Sigma
    )


@pytest.mark.parametrize("jacobian", [True, False])
def test_ibrahim_s_equation_3(jacobian):
    c, y = bs.datasets.load("haavelmo")[["consumption", "income"]].to_numpy().T

    def expected(alpha, beta, sigma2):
        squares = ((c - beta - alpha * y) ** 2).sum()
        return 20 * jacobian * np.log(1 - alpha) - 11 * np.log(sigma2) - squares / 2 / sigma2

    assert_density(haavelmo.build_model(jacobian=jacobian), expected)


def test_blake_s_table_and_regression():
    logp = inflation.table_model().compile_logp(mode="FAST_COMPILE")
    table = np.exp([[logp({"beta": i, "sigma": j}) for j in range(3)] for i in range(3)])
    np.testing.assert_allclose(20 * table / table.sum(), [[2, 4, 6], [2, 1, 1], [1, 2, 1]])
    y = bs.datasets.load("us_inflation")["inflation"].dropna().to_numpy()

    def expected(beta, sigma2):
        if np.abs(np.roots([1, -beta[1], -beta[2]])).max() >= 1:
            return -np.inf
        errors = y[2:] - beta[0] - beta[1] * y[1:-1] - beta[2] * y[:-2]
        prior = stats.norm.logpdf(beta, [0, 1, 0], 0.5).sum()
        prior += stats.invgamma.logpdf(sigma2, 0.5, scale=0.05)
        return prior + stats.norm.logpdf(errors, 0, sigma2**0.5).sum()

    assert not assert_density(
        inflation.build_model(lags=2, prior_variance=0.25), expected, 0.7
    ).all()


@pytest.mark.parametrize(
    ("prior", "collapsed"), [("uniform", False), ("normal", True), ("beta", True)]
)
def test_kloek_and_van_dijk_s_equations_2_5_and_4_1(prior, collapsed):
    data = bs.datasets.load("johnston").assign(lag=lambda d: d.I.shift()).dropna()
    d = data - data.mean()

    def expected(beta1, gamma2, beta2=None, u=None, alpha=0, Sigma=None):
        beta2 = u * (1 - gamma2) if beta2 is None else beta2
        if min(3 * (1 - beta1 - beta2), 4 * (1 - beta1 - beta2 / (1 - gamma2))) < 1:
            return -np.inf
        priors = {
            "uniform": lambda x: 0 * x[0],
            "normal": stats.norm([0.5, 0.4, 0.15], [0.15, 0.2, 0.05]).logpdf,
            "beta": stats.beta([5, 2, 7], [5, 3, 40]).logpdf,
        }
        U = np.column_stack([d.C - beta1 * d.Y, d.I - beta2 * d.Y - gamma2 * d.lag]) - alpha
        total = 10 * np.log(1 - beta1 - beta2) + log_errors(U, Sigma, 9)
        return total + np.sum(priors[prior]([beta1, gamma2, u]))

    model = johnston.build_model(prior, stm_max=3, ltm_max=4, collapsed=collapsed)
    assert_density(model, expected, 0.5)


@pytest.mark.parametrize("collapsed", [False, True])
def test_griffiths_and_valenzuela_s_sur(collapsed):
    d = bs.datasets.load("grunfeld_wide")

    def expected(beta, Sigma=None):
        errors = [
            d[f"invest_{firm}"] - a - b * d[f"value_{firm}"] - c * d[f"capital_{firm}"]
            for firm, (a, b, c) in zip(["ge", "wh"], beta, strict=True)
        ]
        return log_errors(np.transpose(errors), Sigma)

    assert_density(sur.build_model(collapsed=collapsed), expected)


@pytest.mark.parametrize("collapsed", [False, True])
def test_their_set_of_surs(collapsed):
    data = eles.simulate(random_seed=1)[0].query("type in ['(1,2)', '(1,3)']")

    def expected(theta, eta, Sigma=(None, None)):
        return sum(
            log_errors(
                d[["food", "fuel"]].to_numpy() - theta[h] - np.outer(d.income, eta), Sigma[h]
            )
            for h, (_, d) in enumerate(data.groupby("type"))
        )

    system = eles.system(data, ["food", "fuel"], income="income", household="type")
    assert_density(eles.build_model(system, collapsed=collapsed), expected)


@pytest.mark.parametrize("collapsed", [False, True])
def test_their_translog_system(collapsed):
    """With all four inputs, whose last coefficients follow from equations 46 to 48."""
    d = translog.simulate(random_seed=1)[0].query("year <= 2")
    prices, shares = (d.filter(like=kind).columns.tolist() for kind in ("p_", "s_"))
    x, restore = np.log(d[prices].to_numpy()), np.vstack([np.eye(3), -np.ones(3)])

    def expected(alpha, upper, theta, Sigma=None):
        matrix = restore @ upper[[[0, 1, 2], [1, 3, 4], [2, 4, 5]]] @ restore.T
        alpha = np.append(alpha, 1 - alpha.sum())
        cost = theta[d.year - 1] + x @ alpha + np.einsum("ti,ij,tj->t", x, matrix, x) / 2
        E = np.column_stack([np.log(d.cost / d.output) - cost, d[shares] - alpha - x @ matrix])
        return log_errors(E[:, :4] * np.sqrt(d[["firms"]].to_numpy()), Sigma)

    options = {"cost": "cost", "output": "output", "periods": "year", "weights": "firms"}
    system = translog.Translog(d, prices, shares, **options)
    assert_density(translog.build_model(system, collapsed=collapsed), expected)


def test_heckelei_and_mittelhammer_s_equation_42():
    model, data = klein_bootstrap.build_model(), bs.datasets.load("klein")
    now, before = data[1:], data[:-1]
    X, Y = model["X"].get_value(), now[["profits", "wages"]].to_numpy()
    Z = np.column_stack([np.ones(21), before.profits, Y])
    others = now[["trend", "gov_wages", "gov_spending", "taxes"]]
    exogenous = np.column_stack([Z[:, :2], before[["capital", "output"]], others])
    assert X.shape[1] == 8
    np.testing.assert_allclose(residuals(exogenous, X), 0, atol=1e-8)

    def expected(Pi, delta):
        V = Y - X @ Pi
        y, right = residuals(now.consumption, V), residuals(Z, V)
        scale = (residuals(y, right) ** 2).sum() / 17 * np.linalg.inv(right.T @ right)
        mean = np.linalg.lstsq(right, y)[0]
        return log_errors(V) + stats.multivariate_t.logpdf(delta, mean, scale, 17)

    assert_density(model, expected)
