"""Bad input, other ways to write a model, and every call and feature beside limited outcomes."""

import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

import bsem_pymc as bs
from bsem_pymc.errors import silenced
from bsem_pymc.features.calls import Call
from bsem_pymc.features.censoring import Censoring
from tests.features.censoring.designs import example

QUIET = {"random_seed": 1, "progressbar": False}
WOMEN = bs.datasets.load("mroz")
TOBIT, PROBIT = {"censored": {"hours": (0, None)}}, {"binary": ["inlf"]}
FLAT = {"default_prior": "diffuse"}
MANY_KIDS = WOMEN.assign(many=WOMEN.kidslt6 > 2, firm=WOMEN.index % 5)  # None of those works.


def with_cell(column, value):
    return WOMEN.assign(**{column: WOMEN[column].astype(object).mask(WOMEN.index == 6, value)})


@pytest.mark.parametrize(
    ("lines", "data", "options", "message"),
    [
        ("hours ~ educ", with_cell("hours", -3), TOBIT, r"'hours' is at least 0.*row 7.*has -3"),
        ("hours ~ educ", WOMEN, {"censored": {"hours": (0, 4000)}}, "'hours' is at most 4000"),
        ("inlf ~ educ", with_cell("inlf", 2), PROBIT, r"'inlf' must hold.*row 7.*'2'"),
        ("inlf ~ educ", with_cell("inlf", "maybe"), PROBIT, r"'inlf' must hold.*'maybe'"),
        ("inlf ~ educ", WOMEN.assign(inlf=WOMEN.inlf + 1), PROBIT, "which of '2'.*'1' means yes"),
        ("inlf ~ educ \n lwage ~ educ", WOMEN, PROBIT, r"'inlf' never varies.*missing=\"keep\""),
        ("hours ~ educ", WOMEN.query("inlf == 0"), TOBIT, "'hours' never varies"),
        ("inlf ~ educ", WOMEN, {"censored": {"inlf": (0, 1)}}, "'inlf' is at one of its limits"),
        ("inlf ~ educ + many", MANY_KIDS, PROBIT | FLAT, r"separation: 'inlf'.* 'inlf\[many\]',"),
        ("hours ~ educ + many", MANY_KIDS, TOBIT | FLAT, r"separation: 'hours'.*'hours\[many\]',"),
        ("inlf ~ educ + hours", WOMEN, PROBIT | FLAT, r"separation: 'inlf'.*by 'inlf\[hours\]',"),
        ("inlf ~ nwifeinc + age \n nwifeinc ~ inlf + huseduc", WOMEN, PROBIT, "feedback.*'inlf'"),
        (
            "hours ~ total + age \n total = hours + exper",
            WOMEN.assign(total=WOMEN.hours + WOMEN.exper),
            TOBIT,
            "feedback through 'hours'",
        ),
        (
            "a: hours ~ nwifeinc + age \n b: hours ~ nwifeinc + educ",
            WOMEN,
            TOBIT | {"endogenous": ["nwifeinc"]},
            "feedback through 'hours'",
        ),
        ("hours ~ inlf", WOMEN, PROBIT, "'inlf' is the left side of no equation"),
        ("hours ~ educ", WOMEN, {"censored": {"hour": (0, None)}}, "'hour'.*'hours'"),
        ("hours ~ educ", WOMEN, {"censored": ["hours"]}, "must map each left side"),
        ("hours ~ educ", WOMEN, {"censored": {"hours": 0}}, "'hours' needs a lower limit"),
        ("hours ~ educ", WOMEN, {"censored": {"hours": (5, 0)}}, "'hours' needs a lower limit"),
        ("hours ~ educ", WOMEN, {"censored": {"hours": (None, None)}}, "'hours' needs a lower"),
        ("inlf ~ educ", WOMEN, PROBIT | {"censored": {"inlf": (0, None)}}, "'inlf' is named twice"),
        (
            "inlf ~ age + educ \n lwage ~ educ + inlf",
            WOMEN,
            PROBIT | {"missing": "keep"},
            "'lwage', 'inlf' is constant",
        ),
        ("hours ~ educ + ar(1)", WOMEN, TOBIT, r"censored= cannot take ar\(\)"),
        ("hours ~ educ", WOMEN, TOBIT | {"errors": "student"}, 'cannot take errors="student"'),
        ("inlf ~ educ", MANY_KIDS, PROBIT | {"absorb": ["firm"]}, "binary= cannot take absorb="),
        ("hours ~ lag(hours)", WOMEN, TOBIT | {"shrinkage": 0.2}, "cannot take shrinkage="),
        ("inlf ~ lag(inlf)", WOMEN, PROBIT | {"restrictions": ["Stable"]}, "restriction 'stable'"),
        ("inlf ~ educ", WOMEN, PROBIT | {"weights": "age"}, "binary= cannot take weights="),
        ("inlf ~ educ", WOMEN, PROBIT | {"default_prior": "reference"}, "cannot take binary="),
        (
            "inlf ~ educ \n age ~ educ",
            WOMEN,
            PROBIT | {"priors": {"Sigma": "diffuse"}},
            "binary= cannot take a diffuse prior of Sigma",
        ),
        ("hours ~ educ + age", WOMEN[426:], TOBIT | FLAT, "Sigma needs 4 rows"),
    ],
)
@pytest.mark.filterwarnings("ignore:Dropped")
def test_it_is_refused_by_name(lines, data, options, message):
    with pytest.raises(bs.ModelError, match=message):
        bs.System(lines, data, **options)


def test_under_separation_the_default_is_proper_and_there_is_no_maximum():
    model = bs.System("inlf ~ educ + many", MANY_KIDS, **PROBIT)
    with pytest.warns(bs.ModelWarning, match=r"default prior.*inlf\[many\].*separation"):
        summary = model.summary(model.fit(**QUIET))
    assert -12 < summary.loc["inlf[many]", "lower"] < summary.loc["inlf[many]", "upper"] < 0
    assert summary["ess_bulk"].min() > 400
    with pytest.raises(bs.ModelError, match=r"no 'fiml' estimate.*separation.*inlf\[many\]"):
        model.estimate("fiml")
    stated = bs.System(
        "inlf ~ educ + many", MANY_KIDS, **PROBIT, **FLAT, priors={"inlf[many]": "Normal(0, 1)"}
    )
    assert "flat" in repr(stated)


@pytest.mark.parametrize(
    "spell",
    [
        lambda y: y.astype(bool),
        lambda y: y.astype("boolean"),
        lambda y: y.map({0: "No", 1: " yes"}),
        lambda y: y.map({0: "FALSE", 1: "TRUE"}),
        lambda y: pd.Categorical(y.map({0: "no", 1: "yes"}), ["yes", "no"]),
    ],
)
def test_no_and_yes_are_zero_and_one_also_as_a_regressor_and_in_new_rows(spell):
    lines, spelled = (
        ["inlf ~ kidslt6 + age", "exper ~ inlf + age"],
        WOMEN.assign(inlf=spell(WOMEN.inlf)),
    )
    before = spelled.copy()
    plain, model = (bs.System(lines, data, **PROBIT) for data in (WOMEN, spelled))
    with silenced():
        idata, again = (each.fit(draws=5, tune=5, **QUIET) for each in (plain, model))
    assert again["posterior"].equals(idata["posterior"])
    assert model.predict(idata, spelled).equals(plain.predict(idata, WOMEN))
    pd.testing.assert_frame_equal(spelled, before)


@pytest.mark.parametrize(("left", "options"), [("hours", TOBIT), ("inlf", PROBIT)])
def test_the_default_does_not_depend_on_how_the_model_is_written(left, options):
    """On few rows, where the prior matters. The effects are those of the first writing."""
    few = WOMEN.iloc[::30]

    def effects(right, data, limits=options, units=1):
        model = bs.System(f"{left} ~ {right}", data, **limits)
        with silenced():
            found = model.marginal_effects(model.fit(draws=5000, **QUIET)).sel(regressor="educ")
        return found.values.reshape(40, -1) * units

    other = {"inlf": 1 - few.inlf, "hours": 7 - few.hours / 100}
    limits, units = ({"censored": {"hours": (None, 7)}}, -100) if left == "hours" else (options, -1)
    first = effects("educ + age + I(age**2)", few)
    for each in (
        effects("poly(born, 2) + educ", few.assign(born=1975 - few.age)[::-1]),
        effects("educ + age + I(age**2)", few.assign(**other), limits, units),
    ):
        for moment in (np.mean, np.std):
            a, b = moment(first, axis=1), moment(each, axis=1)
            assert abs(a.mean() - b.mean()) < 4.5 * np.hypot(a.std(), b.std()) / 40**0.5


def test_every_call_has_a_test_here_or_is_refused_by_name():
    design, _, data = example("one of each", 40)
    system = design.model(data)._spec.written
    taken = {call for call in Call if not system.refusal(call)}
    assert Censoring.takes - taken == {Call.COLLAPSED, Call.FIML}
    assert {call.name for call in taken} == {
        *(
            "GIBBS",
            "NUTS",
            "TO_PYMC",
            "FIRST_STAGE",
            "CHECK",
            "SUMMARY",
            "EVALUATE",
            "TEST",
            "SAVE",
        ),
        *("FORECAST", "SIMULATE", "PREDICT", "MARGINAL_EFFECTS", "RESIDUALS", "LOG_LIKELIHOOD"),
        "POSTERIOR_PREDICTIVE",
    }
    for call in set(Call) - taken:
        named, _, remedy = system.refusal(call).partition(". ")
        assert "binary=" in named
        assert remedy


def test_a_saved_tobit_keeps_its_prior_and_its_limit_in_logs(tmp_path):
    data = WOMEN.assign(income=WOMEN.nwifeinc.clip(1, 30))
    model = bs.System("log(income) ~ educ", data, censored={"log(income)": (0, np.log(30))})
    bs.save(tmp_path / "fit.nc", model, model.fit(draws=500, **QUIET))
    again, idata = bs.load(tmp_path / "fit.nc")
    assert repr(again) == repr(model)
    incomes = again.forecast(idata, pd.DataFrame({"educ": [17]}), levels=True, random_seed=1)
    assert float(incomes.max()) == pytest.approx(30)


def test_a_saved_model_is_the_same(tmp_path):
    lines = ["inlf ~ nwifeinc + age", "hours ~ educ"]
    options = {"endogenous": ["nwifeinc"], "instruments": ["huseduc"], **PROBIT, **TOBIT}
    data = WOMEN.assign(inlf=WOMEN.inlf.map({0: "no", 1: "yes"}), hours=WOMEN.hours.values[::-1])
    model = bs.System(lines, data, **options)
    with silenced():
        idata = model.fit(draws=20, tune=20, latent=True, **QUIET)
        bs.save(tmp_path / "fit.nc", model, idata)
        again, loaded = bs.load(tmp_path / "fit.nc")
        assert again.fit(draws=20, tune=20, latent=True, **QUIET)["posterior"].equals(
            loaded["posterior"]
        )
    assert repr(again) == repr(model)
    assert again.marginal_effects(loaded).equals(model.marginal_effects(idata))
    assert (again.evaluate(loaded, "Sigma[inlf, inlf]") == 1).all()
    assert again.test(loaded, ["hours[educ] = 1e4"])["p_value"].iloc[0] < 0.05
    linear = bs.System(
        lines, data.assign(inlf=WOMEN.inlf), endogenous=["nwifeinc"], instruments=["huseduc"]
    )
    pd.testing.assert_frame_equal(again.first_stage(), linear.first_stage())


@pytest.mark.long
@pytest.mark.parametrize("limits", ["censored = {hours = [0, inf]}", "[censored.hours]\nlower = 0"])
def test_the_command_fits_a_model_file(tmp_path, limits):
    WOMEN.to_csv(tmp_path / "women.csv", index=False)
    lines = '["hours ~ educ + kidslt6", "lwage ~ educ"]'
    text = f'data = "women.csv"\nequations = {lines}\nmissing = "keep"\n{limits}'
    (tmp_path / "model.toml").write_text(text)
    command = [sys.executable, "-m", "bsem_pymc.cli", "fit", "model.toml", "--out", "out"]
    run = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert run.returncode == 0, run.stderr
    assert "hours is at 0 in 325" in run.stdout
    assert "FIML" in (tmp_path / "out" / "report.html").read_text(encoding="utf-8")


def test_simulated_gaps_follow_the_simulated_selection_and_other_gaps_stay():
    data = WOMEN.assign(lwage=WOMEN.lwage.mask(WOMEN.index < 20))
    model = bs.System(["inlf ~ kidslt6", "lwage ~ educ"], data, missing="keep", **PROBIT)
    drawn = model.simulate(model.estimate("fiml")["estimate"], random_seed=1)
    assert drawn.lwage.isna().equals((drawn.inlf == 0) | (drawn.index < 20))


def test_selection_without_a_variable_of_its_own_warns():
    with pytest.warns(bs.ModelWarning, match="only the normal distribution's shape"):
        bs.System(["inlf ~ educ", "lwage ~ educ + exper"], WOMEN, missing="keep", **PROBIT)


def test_a_selection_that_is_not_declared_is_fitted_as_linear_with_a_pointer():
    """The wage then has Olsen's (1980) correction: a regression on the first equation's errors."""
    lines = ["lwage ~ educ + exper", "inlf ~ educ + exper + age + kidslt6"]
    with pytest.warns(bs.ModelWarning, match=r"'inlf' is the same.*name it in binary="):
        model = bs.System(lines, WOMEN, missing="keep")
    x, works = WOMEN[["educ", "exper", "age", "kidslt6"]].assign(one=1), WOMEN.inlf == 1
    first = np.linalg.lstsq(x, WOMEN.inlf)[0]
    second = x[["educ", "exper", "one"]].assign(error=WOMEN.inlf - x @ first)[works]
    expected = [*first[:2], *np.linalg.lstsq(second, WOMEN.lwage[works])[0][:2]]
    names = ["inlf[educ]", "inlf[exper]", "lwage[educ]", "lwage[exper]"]
    found = model.summary(model.fit(**QUIET)).loc[names]
    assert ((found["mean"] - expected).abs() < 0.3 * found["sd"]).all()
    with pytest.raises(bs.ModelError, match=r"'inlf' is the same.*must be proper"):
        bs.System(lines, WOMEN, missing="keep", **FLAT)


def test_check_points_to_a_limit_but_not_for_rounding():
    def findings(left, **options):
        model = bs.System(f"{left} ~ huseduc", WOMEN.sample(frac=1, random_state=0), **options)
        return " ".join(model.check(model.fit(draws=500, **QUIET)).attrs["findings"])

    assert "censored=" in findings("hours")
    assert "censored=" in findings("I(-hours)")
    assert "binary=" in findings("inlf")
    for text in (
        findings("age"),
        findings("educ"),
        findings("hours", **TOBIT),
        findings("inlf", **PROBIT),
    ):
        assert "censored=" not in text
        assert "binary=" not in text


def test_check_passes_right_models_and_sees_unequal_variances():
    for name in ("heckman", "treatment", "one of each", "two limits, weights"):
        design, _, data = example(name, 600)
        model = design.model(data)
        with silenced():
            assert model.check(model.fit(draws=300, **QUIET))["p_value"].min() > 1e-4
    x, e = np.random.default_rng(0).standard_normal((2, 600))
    data = pd.DataFrame({"x": x, "y": np.maximum(1 + x + e * np.exp(x / 2), 0)})
    model = bs.System("y ~ x", data, censored={"y": (0, None)})
    assert model.check(model.fit(**QUIET)).set_index("check")["alarm"]["heteroskedasticity"]


def test_shares_say_what_is_left_out_and_warn_when_they_pass_one():
    data = bs.datasets.load("budget_uk")[:400]
    names = ["wfuel", "wcloth", "walc", "wtrans", "wother", "wfood"]

    def system(shares):
        lines = [f"{share} ~ log(totexp)" for share in shares]
        return bs.System(lines, data, censored=dict.fromkeys(shares[:4], (0, None)))

    with pytest.raises(bs.ModelError, match=r"full set of shares.*depends on which one"):
        system(names)
    model = system(names[:5])
    idata = model.fit(draws=500, **QUIET)
    assert "share left out" in repr(model)
    assert model.predict(idata).sum("equation").max() < 1
    with pytest.warns(bs.ModelWarning, match="add up to more than one in 1 of 2 rows"):
        model.predict(idata, pd.DataFrame({"totexp": [100, 1e6]}))
    with pytest.warns(bs.ModelWarning, match="add up to more than one"):
        model.forecast(idata, pd.DataFrame({"totexp": [1e6]}))


def test_a_transform_of_a_censored_regressor_is_fitted_but_not_solved():
    model = bs.System(["hours ~ kidslt6 + age", "exper ~ log1p(hours) + age"], WOMEN, **TOBIT)
    with silenced():
        idata = model.fit(draws=20, tune=20, **QUIET)
    assert model.predict(idata).notnull().all()
    with pytest.raises(bs.ModelError, match=r"censored= with a transform.*log1p\(hours\)"):
        model.posterior_predictive(idata)
