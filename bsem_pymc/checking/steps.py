"""Which of a sampler's steps does not leave the posterior as it is?"""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
from pymc.step_methods.compound import BlockedStep, CompoundStep

from bsem_pymc.checking.flat_model import FlatModel
from bsem_pymc.checking.trial import Finding, Trial
from bsem_pymc.checking.warm_up import SWEEPS, warm_up
from bsem_pymc.errors import ModelError
from bsem_pymc.options import Seed, generator, whole_number
from bsem_pymc.samplers.steps.conditional import ConditionalStep
from bsem_pymc.samplers.steps.natural_scale import dependants

type Unit = list[Any]  # Steps that are judged as one.


def check_steps(
    steps: Any, model: pm.Model | None = None, *, draws: int = 6000, random_seed: Seed = None
) -> pd.DataFrame:
    """Test whether each step leaves the model's posterior as it is.

    Each step runs by itself, with the other variables held at a few typical values. Its draws must
    then balance the model's own density, so no reference run and no proper prior is needed.

    Parameters
    ----------
    steps
        Step methods of any kind. They need not move every variable. Those in an inner list are
        judged as one, as a step that integrates a variable out must be with that variable's draw.
    model
        By default the one in context, or else the steps' own.
    draws
        For each step. A doubtful one gets four times as many. The default finds a shift of about a
        tenth of a conditional standard deviation, if the draws are independent.
    random_seed
        For all the runs.

    Returns
    -------
    pandas.DataFrame
        A row for each step, in order. The ``verdict`` is ``"agrees"``, ``"disagrees"`` or
        ``"cannot tell"``, and the last two have a ``reason``. ``max_z`` is the clearest imbalance,
        in standard errors, and ``at`` is its place. ``ess`` counts the effective draws.

    Examples
    --------
    >>> import bsem_pymc as bs
    >>> from bsem_pymc.papers import haavelmo
    >>> with haavelmo.build_model():
    ...     bs.check_steps(haavelmo.steps(), random_seed=1)["verdict"].tolist()
    ['agrees', 'agrees', 'agrees']
    """
    given = list(steps) if isinstance(steps, list | tuple) else [steps]
    units = [list(_members(each)) for each in given]
    if not units or not all(units):
        raise ModelError("Give at least one step, and no empty list.")
    session = _Session(
        _model_of(units, model), units, whole_number(draws, "draws", 300), random_seed
    )
    with np.errstate(all="ignore"):
        findings = session.findings()
    names = [" + ".join(getattr(s, "name", type(s).__name__) for s in unit) for unit in units]
    names = [name + f" {i + 1}" * (names.count(name) > 1) for i, name in enumerate(names)]
    return pd.DataFrame(findings, pd.Index(names, name="step")).round({"max_z": 1, "ess": 0})


def _members(given: Any) -> Iterator[Any]:
    if isinstance(given, list | tuple | CompoundStep):
        for each in getattr(given, "methods", given):
            yield from _members(each)
    elif isinstance(given, BlockedStep):
        yield given
    else:
        raise ModelError(
            f"Give steps that are made inside the model, as in Step([x]), not {given!r}."
        )


def _model_of(units: Sequence[Unit], model: pm.Model | None) -> pm.Model:
    steps = [step for unit in units for step in unit]
    model = model or pm.Model.get_context(error_if_none=False) or getattr(steps[0], "model", None)
    if model is None:
        raise ModelError("Give model=, or call check_steps inside 'with model:'.")
    for step in steps:
        for value in step.vars:
            if value not in model.value_vars:
                raise ModelError(f"A step moves '{value}', which is no free value of this model.")
    return model


class _Session:
    def __init__(self, model: pm.Model, units: list[Unit], draws: int, random_seed: Seed) -> None:
        self.model, self.units, self.draws, self.rng = model, units, draws, generator(random_seed)
        self.first = model.initial_point(random_seed=0)
        self.flats = {(): FlatModel(model, self.first)}

    def findings(self) -> list[Finding]:
        flat = self.flats[()]
        if np.isinf(flat.log_density(flat.vector(self.first))):
            raise ModelError(
                "The model's density is zero at its initial point. Give the variables an initval."
            )
        for unit in self.units:
            for step in unit:
                step.setup_chain(self.rng.spawn(1)[0], SWEEPS, 0)
        self.starts = warm_up(flat, self.units, self.first, self.rng)
        found = [self._judge(unit) for unit in self.units]
        right = [
            s
            for unit, f in zip(self.units, found, strict=True)
            if f.verdict == "agrees"
            for s in unit
        ]
        for i, (unit, finding) in enumerate(zip(self.units, found, strict=True)):
            if finding.verdict == "cannot tell" and not np.isnan(finding.ess):
                found[i] = self._with_help(unit, right) or finding
            elif finding.verdict == "disagrees" and self._is_mended_by_next(i, found):
                hint = " With the next step it is right, so put the two in an inner list."
                found[i] = finding._replace(reason=finding.reason + hint)
        return found

    def _judge(self, unit: Unit, helpers: Sequence[Any] = ()) -> Finding:
        """A `ConditionalStep` holds the others' natural values, and PyMC's the transformed."""
        moved = [self.model.values_to_rvs[value] for step in unit for value in step.vars]
        natural: tuple[Any, ...] = ()
        if any(isinstance(step, ConditionalStep) for step in unit):
            natural = tuple(rv for rv in dependants(self.model, moved) if rv not in moved)
        if natural not in self.flats:
            self.flats[natural] = FlatModel(self.model, self.first, natural)
        return Trial(self.flats[natural], unit, self.starts, self.rng, helpers).judge(self.draws)

    def _with_help(self, unit: Unit, right: list[Any]) -> Finding | None:
        """A move along a line, such as a rescaling, mixes only beside other steps."""
        own = {value for step in unit for value in step.vars}
        helpers = [step for step in right if own & set(step.vars)]
        finding = self._judge(unit, helpers) if helpers else None
        return finding if finding and finding.verdict != "cannot tell" else None

    def _is_mended_by_next(self, i: int, found: list[Finding]) -> bool:
        if i + 1 == len(found) or found[i + 1].verdict != "agrees":
            return False
        return self._judge(self.units[i] + self.units[i + 1]).verdict == "agrees"
