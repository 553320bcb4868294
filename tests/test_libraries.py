"""What we rely on in PyMC, ArviZ, xarray, numba and the operating system."""

import io
import time
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import arviz as az
import numpy as np
import pymc as pm
import pytest

import bsem_pymc as bs
from bsem_pymc.cli import _spell_out
from bsem_pymc.cli.output import prepare
from bsem_pymc.limits import free_memory, usable_cores
from bsem_pymc.papers import haavelmo, inflation, johnston, klein_bootstrap
from tests import models


def test_a_model_in_context_is_left_alone():
    with pm.Model() as mine:
        pm.Normal("z")
        made = [models.shape("sur").to_pymc(), models.klein_consumption(bs.TwoStep).to_pymc()]
        made += [paper.build_model() for paper in (haavelmo, inflation, johnston, klein_bootstrap)]
    assert list(mine.named_vars) == ["z"]
    assert not any("z" in model.named_vars for model in made)


def test_a_study_on_threads_leaves_warnings_as_they_were():
    def analyse(data, rng):
        time.sleep(0.02)
        return {"draws": model.fit(draws=5, cores=1)["posterior"].sizes["draw"]}  # It would warn.

    model, before = bs.System("a ~ 1", models.simulated()), list(warnings.filters)
    with ThreadPoolExecutor(2) as threads:
        study = bs.run_study(
            model, {"a[Intercept]": 0, "Sigma": 1}, 8, analyse=analyse, executor=threads
        )
    assert not study.failures
    assert [entry for entry in warnings.filters if entry[2] is bs.ModelWarning] == [
        entry for entry in before if entry[2] is bs.ModelWarning
    ]


def test_attributes_survive_a_file(tmp_path):
    model = bs.System("a ~ x", models.simulated())
    idata = model.fit(draws=200, random_seed=2**62 + 1)
    mine = {
        "sample_dims": ["chain", "draw"],
        "one": ["a"],
        "no": None,
        "yes": True,
        "map": {"k": [1]},
    }
    idata["posterior"].attrs |= mine
    idata["posterior"]["a"].attrs |= mine
    bs.save(tmp_path / "fit.nc", model, idata)
    loaded = bs.load(tmp_path / "fit.nc")[1]
    assert loaded["posterior"].attrs == idata["posterior"].attrs
    assert loaded["posterior"]["a"].attrs == mine
    assert loaded["posterior"].attrs["yes"] is True
    assert az.extract(az.from_netcdf(tmp_path / "fit.nc")).sizes["sample"] == 800


@pytest.mark.filterwarnings("ignore:Estimated shape")
@pytest.mark.parametrize(
    ("left", "method"), [("summary", "gibbs"), ("model", "importance"), ("a/b", "collapsed")]
)
def test_arviz_and_xarray_take_a_result_before_and_after_saving(left, method, tmp_path):
    data = models.simulated(30).rename(columns={"a": left})
    model = bs.System([f"`{left}` ~ x", "b ~ z"], data)
    idata = model.log_likelihood(model.fit(method, draws=200, chains=2, random_seed=1))
    bs.save(tmp_path / "fit.nc", model, model.posterior_predictive(idata, random_seed=1))
    for result in (idata, bs.load(tmp_path / "fit.nc")[1]):
        assert az.loo(result).elpd == az.loo(result, var_name="system").elpd
        pit = az.loo_pit(result)
        assert len(pit.data_vars) == 2
        assert (
            np.corrcoef(pit["b"], model.residuals(result).mean(["chain", "draw"])[:, 1])[0, 1] > 0.9
        )
        assert az.loo_metrics(result).mean > 0
        assert len(az.summary(result)) == 8
        for part in (result.sel(chain=[1]), result.isel(draw=slice(1, None, 3))):
            assert model.summary(part)["mean"].notna().all()
    for plot in (az.plot_dist, az.plot_loo_pit, az.plot_loo_interval):
        assert plot(result).viz["figure"].item().axes
    assert az.loo_metrics(model.log_likelihood(idata, variable="b"), var_name="b").mean > 0


@pytest.mark.filterwarnings(models.MOVED)
def test_the_convergence_warning_quotes_arviz():
    data = models.many_instruments(200, 1, concentration=1)
    options = {"default_prior": "weak", "priors": {"Sigma": "diffuse"}}
    model = bs.System("y ~ x1", data, endogenous=["x1"], instruments=["z1"], **options)
    with pytest.warns(bs.ConvergenceWarning) as caught:
        table = model.summary(model.fit("gibbs", draws=300, thin=1, random_seed=1))
    text = next(str(w.message) for w in caught if w.category is bs.ConvergenceWarning)
    row = table.loc[text.split("'")[1]]
    assert f"R-hat {row.r_hat:.3f} and {row.ess_bulk:.0f} effective" in text


@pytest.mark.parametrize(
    "files",
    [
        {"job/memory.max": "1000", "job/memory.current": "700", "job/cpu.max": "50000 100000"}
        | {"job/memory.stat": "anon 5\ninactive_file 200", "memory.max": "max"},
        {"memory/memory.limit_in_bytes": "900", "memory/memory.usage_in_bytes": "400"}
        | {"cpu/cpu.cfs_quota_us": "100000", "cpu/cpu.cfs_period_us": "100000"},
    ],
)
def test_a_container_s_limits_count(files, tmp_path):
    listed = {f"sys/fs/cgroup/{name}": text for name, text in files.items()}
    for name, text in (listed | {"proc/self/cgroup": "0::/job/task"}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    assert (free_memory(tmp_path), usable_cores(tmp_path)) == (500, 1)


@pytest.mark.parametrize("method", ["gibbs", "importance", "nuts"])
def test_absurdly_many_chains_are_refused_before_any_work(method):
    with pytest.raises(bs.ModelError, match="1,000,000,000 chains"):
        bs.System("a ~ x", models.simulated()).fit(method, chains=10**9, draws=1)


def test_a_code_page_without_greek_gets_the_letters_names():
    import codecs

    codecs.register_error("spelling", _spell_out)
    stream = io.TextIOWrapper(io.BytesIO(), "cp1252", errors="spelling")
    print("Σ, β₁ and λ ≥ 0 in Zürich", file=stream, end="", flush=True)
    assert stream.buffer.getvalue().decode("cp1252") == "Sigma, beta1 and lambda >= 0 in Zürich"


def test_an_output_that_is_open_elsewhere_is_found_before_sampling(tmp_path, monkeypatch):
    def locked(path, *_):
        raise PermissionError(13, "The process cannot access the file")

    (tmp_path / "summary.csv").write_text("mine")
    monkeypatch.setattr(Path, "open", locked)
    with pytest.raises(bs.ModelError, match=r"summary\.csv.*open in another program"):
        prepare([tmp_path / "summary.csv"], overwrite=True)
