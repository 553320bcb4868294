"""Whatever the text, the result is a model or a ModelError."""

import contextlib
import warnings

from hypothesis import example, given, settings
from hypothesis import strategies as st

import bsem_pymc as bs
from tests import models

DATA = models.simulated(30)
SEEDED = settings(max_examples=600, derandomize=True, deadline=None, database=None)
SIGNS = [*"+-*/^:()[]{}`'\",.~=<>#|%\\ \n\0", "**", "0", "1", "2", "0.5", "1e999", "1e-300", "99"]


def soup(*words):
    return st.lists(
        st.sampled_from([*words, *words, *SIGNS]) | st.text(max_size=2), max_size=10
    ).map("".join)


def trees(leaves, operators, calls):
    def grow(part):
        joined = st.tuples(part, st.sampled_from(operators), part).map(" ".join)
        return joined | st.tuples(st.sampled_from(calls), part).map(
            lambda pair: pair[0].format(pair[1])
        )

    return st.recursive(st.sampled_from(leaves), grow, max_leaves=6)


FORMULAS = trees(
    ["x", "z", "b", "g", "w", "`v`", "0", "1", "2"],
    ["+", "+", "-", "*", ":", "/", "**", ">"],
    [
        "({})",
        "lag({})",
        "lag({}, 2)",
        "log({})",
        "I({})",
        "C({})",
        "poly({}, 2)",
        "center({})",
        "{{{}}}",
        "-{}",
    ],
)
EXPRESSIONS = trees(
    ["a[x]", "a[z]", "b[a]", "0", "1", "-2", "1e200"],
    ["+", "-", "*", "/", "^"],
    ["({})", "log({})", "exp({})", "sqrt({})", "abs({})", "-{}"],
)


def survives(equations, **options):
    with (
        contextlib.suppress(bs.ModelError),
        warnings.catch_warnings(action="ignore", category=bs.ModelWarning),
    ):
        assert str(bs.System(equations, DATA, **options)).startswith("Equations")


@SEEDED
@given(
    st.sampled_from(["", "a ~ ", "b ~ a + z \n a ~ ", "a ~ x \n total = "]),
    FORMULAS | soup("a", "x", "g", "lag(", "C(", "log("),
)
def test_equations(start, rest):
    survives(start + rest)


@SEEDED
@given(
    st.tuples(EXPRESSIONS, st.sampled_from(["<", ">", "="]), EXPRESSIONS).map(" ".join)
    | soup("a[x]", "a[", "log(", "stable")
)
@example(text="a[x] = b[a] + 1e200")
def test_restrictions(text):
    survives("a ~ x + z \n b ~ a + v", restrictions=[text])


@SEEDED
@given(
    EXPRESSIONS,
    st.just("Gamma(2, 1)") | soup("Normal(", "Beta(1,", "sigma=", "Uniform(", "InverseWishart("),
)
def test_derived_quantities_and_priors(text, prior):
    survives("a ~ x + z \n b ~ a + v", derived={"d": text}, priors={"d": prior})
    survives("a ~ x", priors={"Sigma": prior})
