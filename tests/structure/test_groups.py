"""Panels with endogenous regressors, against the same models written out with dummies."""

import numpy as np
import pandas as pd
import pytest

import bsem_pymc as bs
from bsem_pymc import reading
from bsem_pymc.structure.reduction import dummies
from tests import models

LOOP = ["a ~ b + x", "b ~ a + z"]


def panel(groups, periods, seed=0):
    """Simulated: a = 0.5 b + x and b = -0.4 a + z, with group effects and correlated errors."""
    rng = np.random.default_rng(seed)
    g = np.repeat(np.arange(groups), periods)
    x, z, w, u, v = rng.standard_normal((5, len(g)))
    first, second = rng.standard_normal((2, groups))[:, g]
    a, b = np.linalg.solve([[1, -0.5], [0.4, 1]], [x + first + u, z + second + 0.5 * u + v])
    return pd.DataFrame({"g": g, "x": x, "z": z, "w": w, "a": a, "b": b})


@pytest.mark.parametrize("name", ["2sls", "3sls", "fiml"])
def test_classical_estimates_with_group_effects_equal_those_with_dummies(name):
    data, slopes = panel(20, 4), ["a[b]", "a[x]", "b[a]", "b[z]"]
    grouped = bs.System(LOOP, data, groups="g", varying=["Intercept"]).estimate(name)
    dummies = bs.System([f"{line} + C(g)" for line in LOOP], data).estimate(name)
    np.testing.assert_allclose(grouped.loc[slopes], dummies.loc[slopes], rtol=1e-5)


def test_groups_that_share_every_coefficient_share_the_first_stage():
    data = panel(30, 3)
    np.testing.assert_allclose(
        bs.System(LOOP, data, groups="g").estimate("2sls"), bs.System(LOOP, data).estimate("2sls")
    )


@pytest.mark.parametrize("prior", ["reference", "weak"])
def test_many_group_effects_do_not_tilt_a_system_with_feedback(prior):
    data, slopes = panel(150, 3), ["a[b]", "b[a]"]
    model = bs.System(LOOP, data, groups="g", varying=["Intercept"], default_prior=prior)
    table = model.summary(model.fit(random_seed=1, progressbar=False)).loc[slopes]
    within = model.estimate("2sls").loc[slopes]
    # Under wide independent priors alone, the gap is several standard errors.
    assert (abs(table["median"] - within["estimate"]) < 0.5 * within["se"]).all()
    assert ("|det(Gamma)|^-149" in str(model)) == (prior == "weak")
    if prior == "weak":
        with pytest.raises(bs.ModelError, match="group effects"):
            model.log_marginal_likelihood()


@pytest.mark.filterwarnings("ignore:The sign kept", "ignore:The full-information", models.MOVED)
def test_many_dummies_tilt_the_weak_prior_but_not_the_reference_prior():
    lines, data, slopes = [f"{line} + C(g)" for line in LOOP], panel(40, 3), ["a[b]", "b[a]"]
    with pytest.warns(bs.ModelWarning, match="favour a large det"):
        bs.System(lines, data, default_prior="weak").fit(random_seed=1, draws=500)
    model = bs.System(lines, data)
    table = model.summary(model.fit(random_seed=1, progressbar=False, draws=500)).loc[slopes]
    within = model.estimate("2sls").loc[slopes]
    assert (abs(table["median"] - within["estimate"]) < 0.5 * within["se"]).all()


def test_a_first_stage_that_varies_counts_each_group_s_instrument():
    data = panel(2, 60).assign(z=lambda d: d.z * (1 - 2 * d.g))
    grouped = bs.System(["a ~ b + x", "b ~ z + x"], data, groups="g", varying=["b[z]"])
    split = data.assign(z0=data.z * (data.g == 0), z1=data.z * (data.g == 1))
    written = bs.System(["a ~ b + x", "b ~ z0 + z1 + x"], split)
    np.testing.assert_allclose(grouped.first_stage(), written.first_stage())
    np.testing.assert_allclose(grouped.anderson_rubin(), written.anderson_rubin())


@pytest.mark.parametrize(
    ("equations", "options", "is_proper"),
    [
        (["b ~ z", "a ~ b + x"], {"restrictions": ["a[x] = 1"]}, False),
        (["b ~ z + x", "a ~ b + x"], {"restrictions": ["a[x] = 1"]}, True),
        (["b ~ z", "w ~ z", "a ~ b + w"], {"restrictions": ["a[w] = 0.5"]}, False),
        (["b ~ z + g2", "a ~ b"], {"groups": "g", "varying": ["a[Intercept]"]}, False),
        (["b ~ z", "a ~ b"], {"groups": "g", "varying": ["z"]}, True),
        (
            ["b ~ z", "a ~ b"],
            {"groups": "g", "varying": ["z", "b"], "covariance": "by_group"},
            False,
        ),
        (["a ~ s", "s = x + z"], {}, True),
    ],
)
def test_flat_priors_are_refused_just_when_no_instrument_is_spare(equations, options, is_proper):
    data = panel(3, 30).assign(s=lambda d: d.x + d.z, g2=lambda d: d.g**2)
    if is_proper:
        assert "diffuse" in str(bs.System(equations, data, default_prior="diffuse", **options))
    else:
        with pytest.raises(bs.ModelError, match="improper"):
            bs.System(equations, data, default_prior="diffuse", **options)


def test_a_value_for_one_group_outranks_one_for_all():
    model = bs.System("a ~ 1", panel(2, 5), groups="g", varying=["Intercept"])
    values = {"a[Intercept, 1]": 7, "a[Intercept]": 2}
    assert model.simulate(values, errors=np.zeros(10))["a"].tolist() == [2] * 5 + [7] * 5


@pytest.mark.parametrize("zone", [None, "Europe/Berlin", "UTC"])
def test_groups_named_by_dates_keep_their_labels_in_a_file(zone, tmp_path):
    days = pd.date_range("2020-01-01", periods=2, tz=zone)
    data = panel(2, 10).assign(g=np.repeat(days if zone else days.date, 10))
    model = bs.System("a ~ x", data, groups="g", varying=["x"])
    idata = model.fit(random_seed=1, progressbar=False)
    bs.save(tmp_path / "result.nc", model, idata)
    loaded, draws = bs.load(tmp_path / "result.nc")
    pd.testing.assert_frame_equal(loaded.summary(draws), model.summary(idata))


def test_many_dummies_are_reduced_by_cells_to_the_same_factors(monkeypatch):
    data = models.simulated(3000).assign(k=np.arange(3000) % 7, q=list("abc") * 1000)
    data["x"] += 1e6

    def factors():
        equation = "a ~ x + C(k) * q + u:q"
        found = bs.System(equation, data, groups="g", varying=["x"], weights="w")._spec.factors
        return found[:, 0], found[:, 1:].mT @ found[:, 1:]

    plain = factors()
    monkeypatch.setattr(dummies, "_MANY", 0)
    monkeypatch.delattr(reading, "reduce_rows")  # So that the plain way cannot be taken.
    for ours, expected in zip(factors(), plain, strict=True):
        np.testing.assert_allclose(ours, expected, rtol=1e-8, atol=1e-6)
