import json
import os
import warnings
from pathlib import Path

import arviz as az
import h5py
import numpy as np
import pandas as pd
import pymc as pm
import pytest

import bsem_pymc as bs
from tests import models

FILES = Path(__file__).parent / "files"


def round_trip(path, model, idata):
    bs.save(path, model, idata)
    again, loaded = bs.load(path)
    assert str(again) == str(model)
    pd.testing.assert_frame_equal(again.summary(loaded), model.summary(idata))
    return again, loaded


def test_a_loaded_fit_forecasts_and_refits_alike(tmp_path):
    data = (
        models.simulated()
        .astype({"g": "category"})
        .assign(flag=lambda d: d.z > 2, kind=["m", "n"] * 30)
    )
    data = data.set_index(pd.period_range("2000Q1", periods=60, freq="Q")).iloc[::-1]
    priors = {
        "a[x]": pm.Gumbel.dist(0.5, 1),
        "a[lag(a)]": pm.Beta.dist(1 / 3, 2),
        "Sigma": pm.InverseGamma.dist(2, 1),
    }
    model = bs.System("a ~ lag(a) + x + g + flag + kind", data, priors=priors, weights="w")
    idata = model.log_likelihood(model.fit("importance", draws=300, random_seed=7))
    again, loaded = round_trip(tmp_path / "fit.nc", model, idata)
    future = data.head(1).drop(columns="a").set_axis(pd.period_range("2015Q1", periods=1, freq="Q"))
    assert again.forecast(loaded, future, random_seed=1).equals(
        model.forecast(idata, future, random_seed=1)
    )
    assert again.fit("importance", draws=300, random_seed=loaded.attrs["random_seed"])["posterior"][
        "a"
    ].equals(idata["posterior"]["a"])
    plain = az.from_netcdf(tmp_path / "fit.nc")
    assert "a[x]" in az.summary(plain).index
    assert pm.__version__ in plain.attrs["bsem_versions"]


def test_two_step_and_groups(tmp_path):
    for model in (
        models.klein_consumption(bs.TwoStep, form="unrestricted"),
        models.shape("set, tied"),
    ):
        round_trip(tmp_path / "fit.nc", model, model.fit(random_seed=1))


def test_a_version_1_file_always_opens():
    model, idata = bs.load(FILES / "format_1.nc")
    assert "Beta(alpha=8, beta=2)" in str(model)
    assert idata["posterior"].sizes["draw"] == 50
    assert model.summary(idata).loc["consumption[wages]", "mean"] == pytest.approx(0.81639334)
    future = pd.DataFrame(
        {"year": [1942], "trend": 11, "gov_spending": 13.8, "taxes": 11.6, "gov_wages": 8.5}
    )
    assert np.isfinite(model.forecast(idata, future)).all()


def test_a_version_2_file_always_opens():
    model, idata = bs.load(FILES / "format_2.nc")
    assert "default: reference" in str(model)
    assert model.summary(idata).loc["demand[price]", "mean"] == pytest.approx(-0.23578606)


@pytest.mark.parametrize("name", ["stated", "ar", "deflator", "kept", "pooled", "shrunk"])
def test_results_of_format_2_keep_the_prior_and_first_stages_of_their_day(name, tmp_path):
    """The JSON file has what each model printed then, and its density at some points."""
    then = json.loads((FILES / "format_2.json").read_text(encoding="utf-8"))[name]
    bs.save(tmp_path / "again.nc", *bs.load(FILES / f"format_2_{name}.nc"))
    model = bs.load(tmp_path / "again.nc")[0]
    assert str(model).splitlines() == then["printed"]
    posterior, thetas = model._posterior, model._spec.coordinates.theta(np.array(then["points"]))
    logs = posterior.log_prior(thetas) if model._spec.needs_rows else posterior.log_density(thetas)
    np.testing.assert_allclose(logs - logs[0], then["log_density"], atol=1e-7)


def test_a_version_3_file_always_opens():
    model, idata = bs.load(FILES / "format_3.nc")
    assert f"{model}\n" == (FILES / "format_3.txt").read_text(encoding="utf-8")
    assert len(model.summary(idata)) == 17


def test_results_of_format_1_keep_the_prior_of_their_day():
    klein, mroz = (str(bs.load(FILES / f"format_1{end}.nc")[0]) for end in ("", "_instruments"))
    assert "InverseWishart(nu=5" in klein
    assert "default: weak for coefficients" in mroz
    assert "reference" not in klein + mroz


@pytest.mark.parametrize("name", ["ratio", "levels"])
def test_a_model_that_is_now_refused_or_read_otherwise_opens_as_it_was_fitted(name, tmp_path):
    """The text files are what the models printed then."""
    with warnings.catch_warnings(action="ignore", category=bs.ModelWarning):
        model, idata = bs.load(FILES / f"format_1_{name}.nc")
        again, loaded = round_trip(tmp_path / "fit.nc", model, idata)
    assert f"{again}\n" == (FILES / f"format_1_{name}.txt").read_text(encoding="utf-8")
    saved = loaded["log_likelihood"]["system"].values
    changes = again.log_likelihood(loaded)["log_likelihood"]["system"].values - saved
    # Today's density is on the columns' own scale, which adds the same to every draw.
    np.testing.assert_allclose(changes, changes[0, 0] * (name == "ratio") + 0 * saved, atol=1e-9)
    assert az.extract(loaded).sizes["sample"] == 40


def test_a_failed_write_leaves_the_earlier_file_whole(tmp_path, klein, monkeypatch):
    def full_disk(_):
        raise OSError(28, "No space left on device")

    (tmp_path / "fit.nc").write_text("earlier")
    monkeypatch.setattr(os, "fsync", full_disk)
    with pytest.raises(OSError, match=r"No space.*fit\.nc"):
        bs.save(tmp_path / "fit.nc", *klein)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["earlier"]


def test_truncated_newer_and_mismatched_files_are_explained(tmp_path, klein):
    path = tmp_path / "fit.nc"
    bs.save(path, *klein)
    with h5py.File(path, "r+") as file:
        file.attrs["bsem_format"] = 99
    with pytest.raises(bs.ModelError, match=r"newer.*Upgrade"):
        bs.load(path)
    path.write_bytes(path.read_bytes()[:50_000])
    with pytest.raises(bs.ModelError, match="truncated"):
        bs.load(path)
    with pytest.raises(bs.ModelError, match="not from this model"):
        bs.save(path, models.example("kmenta"), klein[1])
