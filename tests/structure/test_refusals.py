"""Each fault in a model is a ModelError that names the culprit."""

import numpy as np
import pytest

import bsem_pymc as bs
from tests import models

DATA = models.simulated().assign(
    one=3.0,
    twice=lambda d: 2 * d.x - d.z,
    copy=lambda d: 3 * d.a + d.z,
    off=lambda d: d.total + 0.01 * (d.index == 7),
    word=lambda d: d.x.astype(str).where(d.index != 11, "oops"),
    endless=lambda d: d.x.where(d.index != 3, np.inf),
    year=lambda d: 1950 + d.index // 2,
)
LOOP = "a ~ b + x \n b ~ a + z"
IV = {"endogenous": ["a"], "instruments": ["x"]}

FAULTS = [
    ("a ~ totl", {}, "no column 'totl'. Did you mean 'total'"),
    ("a ~ x", {"priors": {"a[xx]": "Normal(0, 1)"}}, r"Did you mean 'a\[x\]'"),
    ("a ~ x", {"restrictions": ["a[y] > 0"]}, r"no coefficient 'a\[y\]'"),
    ("a ~ x", {"default_prior": "week"}, "Did you mean 'weak'"),
    ("a ~ x \n a ~ z", {}, "Label them"),
    ("d: a ~ b + x \n s: a ~ b + z", {}, "incomplete.*endogenous="),
    ("a ~ b + x", {"endogenous": ["b"]}, "incomplete.*instruments="),
    ("a ~ x \n total = a + b + v \n b = total - a - v", {}, "Γ is singular"),
    ("a ~ b + x + z \n b ~ a + z", {}, "'a' is not identified.*order condition"),
    ("a ~ b + c + x \n b ~ a + x \n c ~ x + z + u", {}, "'a' is not identified.*rank condition"),
    ("a ~ x + z + twice", {}, "'twice' is collinear with 'x', 'z'"),
    ("a ~ x + one", {}, "'one' is constant"),
    ("a ~ x + C(g)", {"groups": "g", "varying": ["Intercept"]}, "collinear"),
    ("a ~ off + x \n off = a + b + v", {}, "break the identity.*row 8"),
    ("twice ~ x + z", {}, "singular.*'twice' fits exactly"),
    ("a ~ x \n copy ~ x + z", {}, "singular.*'a', 'copy'"),
    ("a ~ x \n copy ~ z", {}, "singular.*'a', 'copy'"),
    ("a ~ x + z", {"restrictions": ["a[x] = 1", "a[x] + a[z] = 1", "a[z] = 2"]}, "contradictory"),
    (
        "a ~ x",
        {"restrictions": ["a[x] > 1"], "priors": {"a[x]": "Beta(2, 2)"}},
        "contradictory.*Beta",
    ),
    ("a ~ x + z", {"restrictions": ["a[x] > 1", "a[z] > 1", "a[x] + a[z] < 1"]}, "contradictory"),
    ("a ~ x", {"restrictions": ["a[x]^2 < -1"]}, "contradictory"),
    ("a ~ x + z", {"restrictions": ["a[x] * a[z] = 1"]}, "must be linear"),
    (
        "a ~ x \n c ~ x",
        {
            "restrictions": ["a[x] = c[x]"],
            "priors": dict.fromkeys(["a[x]", "c[x]"], "Normal(0, 1)"),
        },
        "count twice",
    ),
    (LOOP, {"default_prior": "diffuse"}, r"improper.*'a\[b\]'"),
    (LOOP, {"default_prior": "diffuse", "restrictions": ["a[b] > 0", "0 < b[a] < 1"]}, "improper"),
    ("b ~ a", IV | {"default_prior": "diffuse"}, "improper.*not over-identified"),
    (
        "b ~ a",
        {"endogenous": ["a"], "instruments": ["x", "a"]},
        "'a' is both endogenous and an instrument",
    ),
    ("b ~ a + poly(a, 2)", IV, r"'poly\(a, 2\).*holds the current value of an endogenous"),
    ("a ~ b + b:g \n b ~ a + z", {}, "holds the current value of an endogenous"),
    ("w ~ x \n log(w) ~ z", {}, "incomplete"),
    ("a ~ word", {}, "row 12.*'oops'"),
    ("a ~ endless", {}, "'endless' is infinite in row 4"),
    ("a ~ log(c)", {}, r"'log\(c\)' is nan in row"),
    ("a ~ x", {"weights": "c"}, "weights in 'c' must be positive"),
    ("a ~ lag(x)", {"time": "year"}, "duplicate period.*1950"),
    ("a ~ x", {"restrictions": ["stable"]}, "restricts nothing"),
    ("a ~ x", {"priors": {"a[x]": "Normal(0, -1)"}}, "sigma must be positive"),
    ("a ~ x \n b ~ z", {"priors": {"Sigma": "InverseWishart(1, 1)"}}, "nu must exceed 1"),
    ("a ~ lag(x, 5000)", {}, "limit is 400"),
    ("a ~ (x + z + v + u)**40", {}, "terms; the limit"),
    ("a ~ " + "log(" * 160 + "w" + ")" * 160, {}, "nesting"),
    ("a ~ x", {"restrictions": ["(" * 500 + "a[x]" + ")" * 500 + " > 0"]}, "nesting"),
    ("\n".join(f"e{i}: a ~ x" for i in range(300)), {}, "300 equations"),
]


@pytest.mark.parametrize(
    ("equations", "options", "message"), FAULTS, ids=[fault[2][:30] for fault in FAULTS]
)
def test_fault_is_named(equations, options, message):
    with pytest.raises(bs.ModelError, match=message):
        bs.System(equations, DATA, **options)


@pytest.mark.parametrize(
    "text",
    [
        "I(open('{0}', 'w'))",
        "I(x.to_csv('{0}'))",
        "C(g, open('{0}', 'w'))",
        "np.save('{0}', x)",
        "{{__import__('os').mkdir('{0}')}}",
    ],
)
def test_text_is_never_executed(text, tmp_path):
    text = text.format(tmp_path / "made")
    for equations, options in (
        (f"a ~ {text}", {}),
        ("a ~ x", {"restrictions": [text + " > 0"]}),
        ("a ~ x", {"priors": {"a[x]": f"Normal({text}, 1)"}}),
    ):
        with pytest.raises(bs.ModelError):
            bs.System(equations, DATA, **options)
    assert not list(tmp_path.iterdir())


def test_a_cross_equation_restriction_can_identify():
    equations = "a ~ b + x + z \n b ~ a + z"
    assert "restricted" in str(bs.System(equations, DATA, restrictions=["a[x] = b[z]"]))


def test_bounds_that_only_jointly_confine_make_a_flat_prior_proper():
    model = bs.System(
        LOOP,
        DATA,
        default_prior="diffuse",
        restrictions=["a[b] > 0", "b[a] > 0", "a[b] + b[a] < 1"],
    )
    assert "flat" in str(model)


def test_an_identity_may_be_off_by_rounding():
    assert "identified" in str(bs.System("a ~ total + x \n total = a + b + v", DATA.round(2)))


def test_too_few_rows():
    equations = "a ~ x + u \n b ~ z + v"
    assert "7 of 7" in str(bs.System(equations, DATA.head(7)))
    with pytest.raises(bs.ModelError, match=r"Too few rows: 6.*at least 7"):
        bs.System(equations, DATA.head(6))
    with pytest.raises(
        bs.ModelError, match=r"""group 'p' has 5.*covariance="common".*proper prior"""
    ):
        bs.System(equations, DATA.iloc[10:], groups="g", covariance="by_group")


@pytest.mark.parametrize("decimals", [12, 3])
@pytest.mark.parametrize("name", ["berndt_wood", "rice_farms", "budget_uk"])
def test_a_full_set_of_shares_is_explained(name, decimals):
    data = bs.datasets.load(name)
    shares = [column for column in data if column.startswith(("s_", "w"))]
    data[shares] = data[shares].div(data[shares].sum(axis=1), axis=0).round(decimals)
    regressor = "totexp" if name == "budget_uk" else "p_labor"
    with pytest.raises(bs.ModelError, match=r"adding-up.*Drop one"):
        bs.System([f"{share} ~ log({regressor})" for share in shares], data)


def test_a_run_too_large_for_memory_is_refused():
    with pytest.raises(bs.ModelError, match=r"GB of memory.*fewer draws"):
        bs.System("a ~ x", DATA).fit(draws=10**12)
