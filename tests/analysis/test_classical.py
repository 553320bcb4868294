"""Classical estimates against published figures and linearmodels."""

import numpy as np
import pytest
from linearmodels.iv import IV2SLS, IVLIML
from linearmodels.system import IV3SLS

import bsem_pymc as bs
from bsem_pymc.papers.translog.system import Translog
from tests import models


def assert_printed(values, text, units=0.51):
    for value, printed in zip(values, text.split(), strict=False):
        assert value == pytest.approx(
            float(printed), abs=units * 10.0 ** -len(printed.partition(".")[2])
        )


@pytest.mark.parametrize(
    ("name", "estimator", "printed"),
    [
        ("klein", "2sls", "16.5548 0.0173 0.2162 0.8102"),
        ("klein", "liml", "17.1477 -0.22251 0.39603 0.82256"),
        ("klein", "3sls", "16.4408 0.1249 0.1631 0.7901"),
        (
            "klein",
            "fiml",
            "18.343 -0.23239 0.38567 0.80184 27.264 -0.80100 1.0519 -0.14810 5.7943 0.23412 "
            "0.28468 0.23483",
        ),
        ("kmenta", "2sls", "94.6333 -0.2436 0.3140 49.5324 0.2401 0.2556 0.2529"),
        ("kmenta", "3sls", "94.6333 -0.2436 0.3140 52.1972 0.2286 0.2282 0.3611"),
        ("kmenta", "fiml", "93.6192 -0.229538 0.310013 51.9445 0.237306 0.220819 0.369709"),
        ("grunfeld", "sur", "-27.7193 0.0383 0.1390 -1.2520 0.0576 0.0640"),
        ("haavelmo", "ols", "84.008 0.7322"),
        ("haavelmo", "fiml", "113.075 0.6720"),
    ],
)
def test_published_estimates(name, estimator, printed):
    units = 1 if estimator == "fiml" else 0.51  # A published optimum has its own stopping error.
    assert_printed(models.example(name).estimate(estimator)["estimate"], printed, units)


def test_3sls_with_divisor_n_matches_linearmodels():
    data = bs.datasets.load("kmenta")
    formulas = {
        "demand": "consumption ~ 1 + income + [price ~ farm_price + trend]",
        "supply": "consumption ~ 1 + farm_price + trend + [price ~ income]",
    }
    theirs = IV3SLS.from_formula(formulas, data).fit(cov_type="unadjusted")
    ours = models.example("kmenta").estimate("3sls", corrected=False).iloc[[0, 2, 1, 3, 5, 6, 4]]
    np.testing.assert_allclose(ours, np.column_stack([theirs.params, theirs.std_errors]), rtol=1e-8)


def test_fiml_standard_errors_and_likelihoods():
    assert_printed(models.example("haavelmo").estimate("fiml")["se"], "16.887 0.0348")
    assert_printed(
        [
            models.example(name).estimate("fiml").attrs["log_likelihood"]
            for name in ("klein", "kmenta")
        ],
        "-83.32381 -67.7681",
    )
    assert_printed(
        models.example("johnston")
        .estimate("fiml")
        .loc[["C[Y]", "I[Y]", "I[lag(I)]", "STM"], "estimate"],
        "0.4579 0.0893 0.3629 2.208",
    )


def test_iterated_sur_with_symmetry():
    data = bs.datasets.load("berndt_wood")
    inputs = ["capital", "labor", "energy"]
    data = data.assign(
        **{f"x{i}": np.log(data[f"p_{name}"] / data.p_materials) for i, name in enumerate(inputs)}
    )
    symmetry = [f"s_{inputs[i]}[x{j}] = s_{inputs[j]}[x{i}]" for i in range(3) for j in range(i)]
    model = bs.System([f"s_{name} ~ x0 + x1 + x2" for name in inputs], data, restrictions=symmetry)
    estimate = model.estimate("sur", iterate=True)["estimate"]
    assert_printed(
        estimate.iloc[[0, 4, 8, 1, 2, 3, 6, 7, 11]],
        "0.05689 0.25344 0.04441 0.02948 -0.00005 -0.01068 0.07543 -0.00476 0.01834",
    )
    np.testing.assert_allclose(estimate, model.estimate("fiml")["estimate"], atol=1e-8)
    tool = Translog(data, *([f"{kind}_{name}" for name in (*inputs, "materials")] for kind in "ps"))
    np.testing.assert_allclose(
        tool.estimate("fiml")["estimate"], estimate, atol=1e-4
    )  # It rescales the shares.


@pytest.mark.parametrize(("name", "peer"), [("2sls", IV2SLS), ("liml", IVLIML)])
def test_weighted_single_equations_match_linearmodels(name, peer):
    data = models.simulated()
    ours = (
        bs.System("b ~ z + a", data, endogenous=["a"], instruments=["x", "u"], weights="w")
        .estimate(name)
        .iloc[:3]
    )
    theirs = peer.from_formula("b ~ 1 + z + [a ~ x + u]", data, weights=data.w).fit(
        cov_type="unadjusted", debiased=True
    )
    np.testing.assert_allclose(ours, np.column_stack([theirs.params, theirs.std_errors]), rtol=1e-8)


def test_iterated_3sls_matches_linearmodels():
    data = models.simulated()
    ours = bs.System("a ~ x + u + b \n b ~ z + v + a", data).estimate("3sls", iterate=True)
    formulas = {"a": "a ~ 1 + x + u + [b ~ z + v]", "b": "b ~ 1 + z + v + [a ~ x + u]"}
    theirs = IV3SLS.from_formula(formulas, data).fit(iterate=True, tol=1e-12, cov_type="unadjusted")
    np.testing.assert_allclose(ours, np.column_stack([theirs.params, theirs.std_errors]), rtol=1e-6)
