"""Advice, when it is followed to the letter, gives the model that the other tool would fit."""

import ast
import re

import numpy as np
import pandas as pd
import pytest

import bsem_pymc as bs

RNG = np.random.default_rng(0)
DATA = pd.DataFrame(np.exp(RNG.normal(size=(120, 6))), columns=list("yxvwzq"))
DATA = DATA.assign(firm=np.arange(120) // 10, year=np.arange(120) % 10)
IV = {"endogenous": ["x"], "instruments": ["z", "q"]}
POOLED = {"groups": "firm", "pooling": "partial"}


def follow(line, choice):
    """The model of one of the pieces of advice in a refusal."""
    with pytest.raises(bs.ModelError) as caught:
        bs.System(line, DATA)
    advice = re.split(r"[Ww]rite '", str(caught.value))[1:][choice]
    equation, rest = advice.replace("<the column of units>", '"firm"').split("'", 1)
    arguments = re.findall(r'(\w+)=(\[.*?\]|".*?")', rest.split(" For clusters")[0])
    return bs.System(equation, DATA, **{name: ast.literal_eval(x) for name, x in arguments})


@pytest.mark.parametrize(
    ("line", "choice", "meant", "arguments"),
    [
        ("y ~ x + w | firm", 0, "y ~ x + w", {"absorb": "firm"}),
        ("y ~ x + w | firm + year", 0, "y ~ x + w", {"absorb": ["firm", "year"]}),
        ("y ~ x | z + q", 1, "y ~ x", IV),
        ("y ~ x | firm[w]", 0, "y ~ x + C(firm):w", {"absorb": "firm"}),
        ("y ~ w | firm | x ~ z + q", 0, "y ~ x + w", IV | {"absorb": "firm"}),
        ("y ~ 1 | x ~ z + q", 0, "y ~ x", IV),
        ("y ~ w | firm | (x ~ z + q) | year", 0, "y ~ x + w", IV | {"absorb": "firm"}),
        ("y ~ w | 0 | (x | v ~ z + q)", 0, "y ~ x + v + w", IV | {"endogenous": ["x", "v"]}),
        ("y ~ w | firm | 0 | year", 0, "y ~ w", {"absorb": "firm"}),
        ("y ~ x + log(w) | . - x + z + q", 0, "y ~ x + log(w)", IV),
        ("y ~ x + w - 1 | w + z + q - 1", 0, "y ~ x + w + 0", IV),
        ("y ~ 1 + x + EntityEffects", 0, "y ~ x", {"absorb": "firm"}),
        ("y ~ 1 + w + [x ~ z + q] + EntityEffects", 0, "y ~ x + w", IV | {"absorb": "firm"}),
        ("ivregress 2sls y w (x = z q), vce(cluster firm)", 0, "y ~ x + w", IV),
        ("ivreg2 y ln(w) i.year (x = z q), robust", 0, "y ~ x + log(w) + C(year)", IV),
        ("reghdfe y x w, absorb(firm year)", 0, "y ~ x + w", {"absorb": ["firm", "year"]}),
        ("xtreg y x w, fe", 0, "y ~ x + w", {"absorb": "firm"}),
        ("regress y x w, noconstant", 0, "y ~ x + w + 0", {}),
        ("y ~ x + (1 | firm)", 0, "y ~ x", POOLED | {"varying": "Intercept"}),
        ("y ~ x + w + (x | firm)", 0, "y ~ x + w", POOLED | {"varying": ["Intercept", "x"]}),
        ("y ~ x + (0 + x | firm)", 0, "y ~ x", POOLED | {"varying": "x"}),
    ],
)
def test_following_the_advice_gives_the_model_that_was_meant(line, choice, meant, arguments):
    assert repr(follow(line, choice)) == repr(bs.System(meant, DATA, **arguments))
