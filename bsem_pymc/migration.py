"""A model as an earlier release stated it, which is how a checkpoint of that time knows it."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace

import pandas as pd

from bsem_pymc.errors import ModelError, silenced
from bsem_pymc.structure.arguments import READING, Arguments
from bsem_pymc.system import System


@contextmanager
def read_as(reading: int) -> Iterator[None]:
    """Give each model that this thread builds the reading and the default prior of a format."""
    token = READING.set(reading)
    try:
        yield
    finally:
        READING.reset(token)


def as_of_format_2(model: System) -> System:
    """The model that the same call gave then; or the same one, if it was refused."""
    arguments = replace(model._arguments, reading=min(model._arguments.reading, 2))
    try:
        with silenced():
            return System._from(arguments, model._spec.written.layout.data())
    except ModelError:
        return model


def as_first_released(model: System) -> tuple[System, str]:
    """The model that the same call gave then; and the arguments for its prior, if that differs.

    Only a dated index was read, and ``"auto"`` meant the weak prior.
    """
    spec, data = model._spec, model._spec.layout.table.in_given_order()
    arguments, advice = replace(model._arguments, units=(), reading=1), ""
    if arguments.time is None and isinstance(data.index, pd.PeriodIndex | pd.DatetimeIndex):
        arguments = replace(arguments, time=spec.layout.table.time)
    if arguments.default_prior == "auto" and spec.has_endogenous_regressors:
        arguments, advice = replace(arguments, default_prior="weak"), 'default_prior="weak"'
        if not spec.has_feedback and "Sigma" not in arguments.priors:
            arguments = replace(arguments, priors={**arguments.priors, "Sigma": "diffuse"})
            advice += ' and priors={"Sigma": "diffuse"}'
    if arguments.regularity is not None:
        arguments = _with_regularity_as_text(arguments, "cost" in spec.layout.labels)
    try:
        with silenced():
            return System._from(arguments, data), advice
    except ModelError:  # Then no earlier release wrote the checkpoint.
        return model, ""


def _with_regularity_as_text(arguments: Arguments, has_cost: bool) -> Arguments:
    """`Translog` wrote its conditions out, and a checkpoint's hash holds that text."""
    assert arguments.regularity is not None
    imposed, shares, x = arguments.regularity
    n, terms = len(x), [f"x_{label.removeprefix('s_')}" for label in shares]
    helpers = {
        f"_share{i}": f"`{label}`[Intercept] + "
        + " + ".join(f"{value!r} * `{label}`[{term}]" for value, term in zip(x, terms, strict=True))
        for i, label in enumerate(shares)
    }
    conditions = []
    if "monotonicity" in imposed:
        conditions += [f"{name} > 0" for name in helpers] + [" + ".join(helpers) + " < 1"]
    for j in range(n if "concavity" in imposed else 0):
        for i in range(j, n):
            earlier = "".join(f" - _minor{i}_{k} * _minor{j}_{k} / _minor{k}_{k}" for k in range(j))
            helpers[f"_minor{i}_{j}"] = (
                f"_share{i} * ({int(i == j)} - _share{j}) - `{shares[i]}`[{terms[j]}]{earlier}"
            )
        conditions.append(f"_minor{j}_{j} > 0")
    equalities, given = n * (n - 1) // 2 + has_cost * n * (n + 3) // 2, arguments.restrictions
    return replace(
        arguments,
        regularity=None,
        derived=helpers | dict(arguments.derived),
        restrictions=(*given[:equalities], *conditions, *given[equalities:]),
    )
