import gc
import json
import sys

import pandas as pd
import pytest

import bsem_pymc as bs
from bsem_pymc import datasets
from bsem_pymc.cli import main
from bsem_pymc.model_file import example_names
from tests import models
from tests.analysis.test_identify import DATED, PROXY

pytestmark = pytest.mark.filterwarnings("default::bsem_pymc.errors.ModelWarning")


@pytest.fixture
def bsem(monkeypatch, tmp_path, capsys):
    """Run the command in an empty folder. Returns its output, or the message that it exits with.

    What it last printed as warnings is in ``bsem.said``.
    """
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(gc, "set_threshold", lambda *_: None)
    monkeypatch.setattr(gc, "freeze", lambda: None)

    def run(line):
        monkeypatch.setattr(sys, "argv", ["bsem", *line.split()])
        with pytest.raises(SystemExit) as stop:
            main()
        printed, run.said = capsys.readouterr()
        return stop.value.code or printed

    return run


@pytest.mark.filterwarnings("default:The bootstrap has few clusters")
def test_findings_and_their_remedies(bsem, tmp_path):
    datasets.load("grunfeld").to_csv("firms.csv", index=False)
    plain = 'data = "firms.csv"\ngroups = "firm"\ntime = "year"\nequations = "invest ~ value"\n'
    (tmp_path / "plain.toml").write_text(plain)
    printed = " ".join(bsem("fit plain.toml --seed 1 --out plain").split())
    assert "(autocorrelation, p = " in printed
    assert "(autocorrelation, p = " in (tmp_path / "plain" / "report.html").read_text()
    assert "Method: bootstrap" in bsem("fit plain.toml --bootstrap --cluster firm")
    assert "Warning: The bootstrap has few clusters" in bsem.said

    more = 'errors = "student"\npooling = "partial"\nvarying = ["value"]\nmissing = "keep"\n'
    (tmp_path / "mended.toml").write_text(plain.replace("value", "value + ar(1)") + more)
    printed = bsem("fit mended.toml --seed 1")
    assert all(name in printed for name in ("invest[ar(1)]", "population_sd", "nu"))


@pytest.mark.parametrize("name", example_names())
def test_an_example_converges_and_its_copy_gives_the_same(bsem, name):
    printed = bsem(f"fit --example {name} --seed 1")
    assert "The sampler converged" in printed
    bsem(f"example {name} --out copy")
    assert printed.endswith(bsem(f"fit copy/{name}.toml --seed 1"))
    assert "already exists" in bsem(f"example {name} --out copy")


def test_a_model_file_from_windows(bsem, tmp_path):
    bsem("example kmenta")
    expected, path = bsem("fit kmenta.toml --seed 1"), tmp_path / "kmenta.toml"
    path.write_bytes(path.read_text().replace("\n", "\r\n").encode("utf-8-sig"))
    assert bsem("fit kmenta.toml --seed 1") == expected


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('equations = "y ~ x"\nendogenus = ["x"]', "Did you mean 'endogenous'"),
        ('equations = "y ~ x"\ndata = "none.csv"', "Cannot read"),
        ('equations = "y ~ x"', "--data"),
        ("equations = y ~ x", "not valid TOML"),
        ('equations = "y ~ x"\n[priors]\ntime = "year"', "'time' stands under [priors]"),
    ],
)
def test_mistakes_get_a_message(bsem, tmp_path, text, message):
    (tmp_path / "m.toml").write_text(text)
    assert message in bsem("fit m.toml")


def test_out_is_checked_before_sampling(bsem, tmp_path, monkeypatch):
    monkeypatch.setattr(bs.System, "fit", lambda *_, **__: pytest.fail("it sampled"))
    (tmp_path / "summary.csv").write_text("mine")
    assert "already exists" in bsem("fit --example klein --out .")
    assert "Cannot write" in bsem("fit --example klein --out summary.csv/inside")
    assert (tmp_path / "summary.csv").read_text() == "mine"


def test_report_and_forecast_from_a_saved_fit(bsem, tmp_path):
    bsem("fit --example klein --seed 1 --out out")
    page = (tmp_path / "out" / "report.html").read_text()
    for part in ("The sampler converged", "reference prior", "3SLS", "Long run", "data:image/png"):
        assert part in page
    assert page.index("The instruments are weak") < page.index("Model and priors")
    assert "http" not in page.replace("data:image", "").split("base64")[0]
    (tmp_path / "next.csv").write_text(
        "year;trend;gov_spending;taxes;gov_wages;output\n1942;11;13,8;11,6;8,5;90\n1943;12;14;12;9;\n"
    )
    assert "1943" in bsem("forecast out/result.nc --future next.csv --condition output --out f.csv")
    table = pd.read_csv(tmp_path / "f.csv", index_col=[0, 1])
    assert table.loc[("output", 1942), "5%"] == pytest.approx(90)
    assert table.loc[("output", 1943), "sd"] > 1


@pytest.mark.parametrize(
    "names",
    [
        ("real gdp", "2323_HK", "return", "Größe"),
        ("a/b", "Sigma", "chain", "<b>x</b>"),
        ("=1+1", "chain", "<b>x</b>", "a/b"),
    ],
)
def test_awkward_names_survive_everything(bsem, tmp_path, names):
    a, b, total, x = names
    data = models.simulated().rename(columns={"a": a, "b": b, "total": total, "x": x})
    data.to_csv(tmp_path / "d.csv", index=False)
    equations = (
        f"`{a}` ~ `{total}` + `{x}` + lag(`{a}`)\n`{b}` ~ z + `{x}`\n`{total}` = `{a}` + `{b}` + v"
    )
    restrictions = [f"`{a}`[`{x}`] = {b}[{x}]", f"{a}[{total}] < 0.9"]
    (tmp_path / "m.toml").write_text(
        f'data = "d.csv"\nequations = {json.dumps(equations)}\n'
        f"restrictions = {json.dumps(restrictions)}"
    )
    assert f"{a}[{x}]" in bsem("fit m.toml --seed 1 --draws 300 --out out")
    model, idata = bs.load(tmp_path / "out" / "result.nc")
    summary = model.summary(idata)
    assert summary.loc[f"{a}[{x}]", "mean"] == pytest.approx(summary.loc[f"{b}[{x}]", "mean"])
    assert "<b>" not in (tmp_path / "out" / "report.html").read_text() + model._repr_html_()
    assert not pd.read_csv(tmp_path / "out" / "summary.csv")["name"].str.startswith("=").any()
    assert len(model.to_pymc().deterministics) == 3
    assert len(model.posterior_predictive(idata)["posterior_predictive"].data_vars) == 3


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "part", "agreeing"),
    [
        ("haavelmo", "printed Gibbs", 2),
        ("johnston", "A language model recalled", 3),
        ("sur", "Grunfeld", 2),
        ("equivalence_scales", "not public", 3),
        ("translog", "not public", 2),
        ("klein_bootstrap", "90% coverage", 2),
    ],
)
def test_reproduce(bsem, tmp_path, name, part, agreeing):
    words = bsem(f"reproduce {name} --out figures").split()
    assert part in " ".join(words)
    assert words.count("agrees") == agreeing
    assert list((tmp_path / "figures").glob("*.png"))


@pytest.mark.long
def test_reproduce_takes_a_series_and_flags_the_slip(bsem, tmp_path):
    datasets.load("us_inflation").tail(120).to_csv(tmp_path / "prices.csv", index=False)
    printed = " ".join(bsem("reproduce inflation --data prices.csv --out figures").split())
    assert "for the series given" in printed
    assert "verdict agrees disagrees reference" in printed
    assert "is an inference" in printed
    assert (tmp_path / "figures" / "inflation_priors.png").exists()


@pytest.mark.slow
def test_compare(bsem):
    assert bsem("compare --example grunfeld --seed 1").count("agrees") == 3


def test_a_macro_model_from_the_fit_to_a_scenario_and_a_table(bsem, tmp_path):
    bsem("fit --example us_macro --seed 1 --draws 400 --out fit")
    assert (
        "Dynamic forecasts from the end of the sample" in (tmp_path / "fit/report.html").read_text()
    )
    future = datasets.load("us_macro").iloc[188:190][["quarter", "federal_spending", "tbill"]]
    future.assign(push=0.0).to_csv(tmp_path / "base.csv", index=False)
    future.assign(push=0.1).to_csv(tmp_path / "boom.csv", index=False)
    options = (
        "--future base.csv --future boom.csv --add-factor investment=push --levels --out f.csv"
    )
    bsem(f"forecast fit/result.nc {options}")
    means = pd.read_csv(tmp_path / "f.csv").pivot(index=["scenario", "period"], columns="variable")[
        "mean"
    ]
    parts = means[["consumption", "investment", "other"]].sum(axis=1)
    assert list(means["gdp"] - parts) == pytest.approx(2 * list(future.federal_spending))
    assert means["investment"].iloc[2] / means["investment"].iloc[0] == pytest.approx(
        1.105, abs=1e-3
    )
    assert "2007Q4" in bsem("forecast fit/result.nc --periods 8 --add-factor investment=-0.01")
    assert "Cannot read --add-factor" in bsem("forecast fit/result.nc --periods 8 --add-factor 3")

    datasets.load("us_macro").tail(3).to_csv(tmp_path / "new.csv", index=False)
    assert "2009Q3" in bsem("predict fit/result.nc --rows new.csv --residuals")
    assert "1.000" in bsem("evaluate fit/result.nc -e consumption[dlog(gdp)]<1")
    printed = bsem("table fit/result.nc --estimate 2sls --format latex --out table.tex")
    assert printed == (tmp_path / "table.tex").read_text()
    assert "2SLS" in printed


@pytest.mark.parametrize(
    ("scheme", "words"),
    [
        ('proxy = {y0 = "m"}\nscale = {y0 = ["y0", 0.25]}', "A proxy identifies"),
        pytest.param(
            'horizon = 1\n[signs.a]\ny0 = "+"\ny1 = ["-", 0]',
            "Signs identify",
            marks=pytest.mark.long,
        ),
    ],
)
def test_a_model_file_identifies_its_shocks(bsem, tmp_path, scheme, words):
    DATED.assign(m=PROXY[40:]).to_csv("var.csv", index=False)
    lines = json.dumps([f"y{g} ~ lag(y0) + lag(y1)" for g in range(2)])
    text = f'data = "var.csv"\ntime = "quarter"\nshrinkage = "auto"\nequations = {lines}\n'
    (tmp_path / "var.toml").write_text(text + scheme)
    assert words in bsem("fit var.toml --seed 1 --draws 250 --out fit")
    page = (tmp_path / "fit" / "report.html").read_text(encoding="utf-8")
    assert f"Impulse responses. {words}" in page
    assert "The historical decomposition" in page
    bsem("responses fit/result.nc --horizon 2 --out responses.csv")
    table = pd.read_csv("responses.csv")
    assert len(table) == 6
    assert (
        table["median"][0] == 0.25
        if "proxy" in scheme
        else (table["lower"] <= table["median"]).all()
    )
    (tmp_path / "bad.toml").write_text(text + 'recursive = ["y0", "y7"]')
    assert "no variable 'y7'" in bsem("fit bad.toml")
