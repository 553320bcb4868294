"""Every feature and every pair, against every call: refused by name, or checked by hand."""

import inspect
import os
import re
from itertools import combinations
from pathlib import Path

import pytest

import bsem_pymc as bs
from bsem_pymc.errors import silenced
from bsem_pymc.features.calls import Call
from bsem_pymc.features.registry import FEATURES as DECLARED
from tests.features.by_hand import FEATURES, case
from tests.features.cells import CHECKS, TOOLS

NO_MODEL = [("pooling", "by_group"), ("pooling", "shrinkage"), ("by_group", "shrinkage")]
LEFT_OUT = [*NO_MODEL, ("pooling", "learned"), ("by_group", "learned"), ("shrinkage", "learned")]
COMPILES_PYMC = {Call.NUTS, Call.STEP, "pm.sample"}


def cells():
    for features in [(), *combinations(FEATURES, 1), *combinations(FEATURES, 2)]:
        for call in [*Call, *TOOLS] if features not in LEFT_OUT else ():
            if call is Call.TWO_STEP and features not in [("ar",), ("nonlinear",)]:
                continue  # It has no argument for the others.
            marks = [pytest.mark.long] if len(features) == 2 or call in COMPILES_PYMC else []
            if call in COMPILES_PYMC and len(features) > (call is Call.STEP):
                marks = [pytest.mark.slow]  # Their model's density is another cell.
            name = f"{'+'.join(features) or 'plain'}-{getattr(call, 'name', call).lower()}"
            yield pytest.param(features, call, marks=marks, id=name)


@pytest.mark.parametrize(("features", "call"), list(cells()))
def test_cell(features, call, tmp_path):
    each, refusal = case(*features), ""
    try:
        with silenced():
            CHECKS[call](each, call, *[tmp_path] * (call is Call.SAVE))
    except bs.ModelError as error:
        refusal = str(error)
    declared = each.model._spec.written.refusal(Call.GENERATIVE if call in TOOLS else call)
    assert bool(declared) == bool(refusal), refusal
    if refusal:
        named, _, remedy = refusal.partition(". ")
        assert any(FEATURES[name] in named for name in each.features)
        assert remedy


@pytest.mark.parametrize("features", NO_MODEL, ids="+".join)
def test_a_pair_that_makes_no_model_is_refused_by_name(features):
    with pytest.raises(bs.ModelError) as caught:
        case(*features).build()
    assert all(FEATURES[name] in str(caught.value) for name in features)


def test_the_table_has_every_feature_and_every_method():
    others = {"censored= or binary="}  # Their errors are not linear, so `censoring/` has their own.
    assert {feature.text for feature in DECLARED} == {*FEATURES.values(), *others}
    methods = [name for name, _ in inspect.getmembers(bs.System, inspect.isfunction)]
    assert {name for name in methods if name[0] != "_"} <= {call.split("(")[0] for call in Call}
    assert set(CHECKS) == {*Call, *TOOLS}


def test_the_manual_has_the_declared_table():
    """``BSEM_REDRAW=1`` writes it."""

    def cell(feature, call):
        return (
            "" if call not in feature.takes else "some" if call in feature.may_conflict else "yes"
        )

    rows = {}
    for call in Call:
        rows.setdefault(tuple(cell(f, call) for f in DECLARED), []).append(
            f"`{call.removesuffix('()')}`"
        )
    heads = [re.sub(r"\S*[=(]\S*", r"`\g<0>`", f.text) for f in DECLARED]
    lines = [["Call", *heads], ["---"] * (1 + len(heads))]
    lines += [[", ".join(calls), *(c or "no" for c in marks)] for marks, calls in rows.items()]
    table = "".join(f"| {' | '.join(line)} |\n" for line in lines)
    page = Path(__file__).parents[2] / "docs" / "combinations.md"
    before, _, rest = page.read_text(encoding="utf-8").partition("| Call |")
    if os.environ.get("BSEM_REDRAW"):
        page.write_text(before + table + "\n" + rest.partition("\n\n")[2], encoding="utf-8")
    assert table in page.read_text(encoding="utf-8")
