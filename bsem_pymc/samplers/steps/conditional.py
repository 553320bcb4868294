"""The base class of a hand-written step, which works in the model's own variables."""

import inspect
from collections.abc import Callable, Mapping
from typing import Any, NoReturn, Self

import numpy as np
import pymc as pm
from pymc.step_methods.compound import BlockedStep

from bsem_pymc.errors import ModelError, listed, suggest
from bsem_pymc.samplers.steps.natural_scale import Point, Reader, Writer, dependants

type Values = dict[str, Any]
type Draw = Values | tuple[Values, Values]  # New values by name; or those and statistics.


class _FromATrial:
    """PyMC wants a step's statistics declared before it samples. One trial draw finds them."""

    def __set_name__(self, owner: type, name: str) -> None:
        self.is_by_slot = name == "stats_dtypes"

    def __get__(self, step: "ConditionalStep | None", owner: type) -> Any:
        if step is None:
            return [] if self.is_by_slot else {}
        found = step._statistics()
        return [{name: kind for name, (kind, _) in found.items()}] if self.is_by_slot else found


class _Data(dict[str, Any]):
    def __missing__(self, name: str) -> NoReturn:
        advice = suggest(name, self) if self else "Give it pm.Data or an observed variable."
        raise ModelError(f"The model has no data called '{name}'. {advice}")


class ConditionalStep(BlockedStep):
    """A PyMC step that you write as one method, ``draw``.

    The arguments of ``draw`` name the model's variables that it is given, on their natural scale.
    It returns a dictionary of new values for some or all of `vars`; or that, and a dictionary of
    statistics for ``sample_stats``. What it leaves out stays where it is. `check_steps` tests it.

    Parameters
    ----------
    vars
        The free variables that the step may move.

    Attributes
    ----------
    rng
        The chain's random generator.
    data
        The values of the model's ``pm.Data`` and observed variables, by name.
    tune
        Whether the chain is still tuning.

    Examples
    --------
    >>> import pymc as pm, bsem_pymc as bs
    >>> class Rate(bs.ConditionalStep):
    ...     def draw(self):
    ...         y = self.data["y"]
    ...         return {"rate": self.rng.gamma(2 + y.sum(), 1 / (1 + len(y)))}
    >>> with pm.Model():
    ...     rate = pm.Gamma("rate", 2, 1)
    ...     y = pm.Poisson("y", rate, observed=[4, 6, 8])
    ...     idata = pm.sample(step=Rate([rate]), cores=1, random_seed=1, quiet=True)
    >>> print(f"{idata.posterior['rate'].mean():.0f}")
    5
    """

    name = "conditional"
    stats_dtypes: Any = _FromATrial()
    stats_dtypes_shapes: Any = _FromATrial()
    draw: Callable[..., Draw]

    def __init_subclass__(cls, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        cls.name = vars(cls).get("name", cls.__name__)

    def __new__(cls, *args: Any, **kwargs: Any) -> Self:
        step = super().__new__(cls, *args, **kwargs)
        if isinstance(step, ConditionalStep) and not cls.stats_dtypes_shapes:
            del step.stats_dtypes, step.stats_dtypes_shapes
        return step

    def __init__(self, vars: Any, *, model: pm.Model | None = None, **kwargs: Any) -> None:
        self.model = model = pm.modelcontext(model)
        if unknown := set(kwargs) - {"rng", "blocked"}:
            raise TypeError(f"The step '{self.name}' takes no argument {listed(sorted(unknown))}.")
        moved = [self._free(each) for each in (vars if isinstance(vars, list | tuple) else [vars])]
        self.vars = [model.rvs_to_values[variable] for variable in moved]
        self.var_names = tuple(value.name for value in self.vars)
        self.rng, self.tune = np.random.default_rng(kwargs.get("rng")), True
        self.data = self._read_data()
        self._given = {name: Reader(model, model[name]) for name in self._wanted()}
        self._moved = {model.name_of(variable.name): Reader(model, variable) for variable in moved}
        # If a new value moves another variable's bounds, that one must keep its natural value.
        held = dependants(model, moved)
        self._held = {model.name_of(variable.name): Reader(model, variable) for variable in held}
        self._writers = {
            model.name_of(variable.name): Writer(model, variable)
            for variable in model.free_RVs
            if variable in moved or variable in held
        }
        self._shapes: dict[str, tuple[int, ...]] = {}
        self._found: dict[str, tuple[type, list[int]]] | None = None

    def _free(self, given: Any) -> Any:
        model = self.model
        variable = model.named_vars.get(given) if isinstance(given, str) else given
        variable = model.values_to_rvs.get(variable, variable)
        if variable not in model.free_RVs:
            raise ModelError(
                f"The step '{self.name}' cannot move '{given}', which is no free variable of the "
                f"model. {suggest(str(given), (each.name for each in model.free_RVs))}"
            )
        return variable

    def _wanted(self) -> list[str]:
        """The names of the variables that `draw` takes. ``**given`` takes all the free ones."""
        if not hasattr(self, "draw"):
            raise ModelError(f"The step '{self.name}' needs a method draw(self, ...).")
        names = []
        for name, parameter in inspect.signature(self.draw).parameters.items():
            if parameter.kind is parameter.VAR_KEYWORD:
                names += [self.model.name_of(variable.name) for variable in self.model.free_RVs]
            elif name in self.model:
                names.append(name)
            elif parameter.default is parameter.empty:
                raise ModelError(
                    f"The step '{self.name}' asks for '{name}', which the model lacks. "
                    + suggest(name, self.model.named_vars)
                )
        return names

    def _read_data(self) -> _Data:
        model, data = self.model, _Data()
        for variable in (*model.data_vars, *model.observed_RVs):
            source = model.rvs_to_values.get(variable, variable)
            values = np.array(source.eval(mode="FAST_COMPILE"))
            values.flags.writeable = False
            data[model.name_of(variable.name)] = values[()]
        return data

    def setup_chain(self, rng: np.random.Generator, tune: int, draws: int) -> None:
        """PyMC calls this before each chain. Extend it to prepare what depends on the data."""
        super().setup_chain(rng, tune, draws)
        self.tune, self.data = tune > 0, self._read_data()
        self._shapes = {}

    def step(self, point: Point) -> tuple[Point, list[Values]]:
        values, statistics = self._call_draw(point)
        held = {name: read(point) for name, read in self._held.items()} if values else {}
        values, point = held | values, dict(point)
        for name, write in self._writers.items():
            if name in values:
                write(point, np.asarray(values[name]), self.name)
        if self._found is not None and statistics.keys() != self._found.keys():
            raise ModelError(
                f"The step '{self.name}' must give the same statistics each time, but gave "
                f"{listed(self._found) or 'none'} and then {listed(statistics) or 'none'}."
            )
        return point, [statistics]

    def _call_draw(self, point: Point) -> tuple[Values, Values]:
        if not self._shapes:
            self._shapes = {name: np.shape(read(point)) for name, read in self._moved.items()}
        result: Any = self.draw(**{name: read(point) for name, read in self._given.items()})
        parts = result if isinstance(result, tuple) and len(result) == 2 else (result, {})
        if not all(isinstance(part, Mapping) for part in parts):
            raise ModelError(
                f"The step '{self.name}' must return a dictionary, as in "
                f"{{'{next(iter(self._moved))}': value}}, not {type(result).__name__}."
            )
        return {name: self._shaped(name, x) for name, x in parts[0].items()}, dict(parts[1])

    def _shaped(self, name: str, given: Any) -> np.ndarray:
        if name not in self._moved:
            raise ModelError(
                f"The step '{self.name}' returned '{name}', but moves only {listed(self._moved)}."
            )
        value, shape = np.asarray(given), self._shapes[name]
        if value.dtype.kind not in "biuf":
            raise ModelError(
                f"The step '{self.name}' returned {type(given).__name__} for '{name}', and not "
                "real numbers. Draw with self.rng, and not with PyMC."
            )
        if value.shape != shape and not value.size == 1 == np.prod(shape):
            raise ModelError(
                f"The step '{self.name}' returned '{name}' with the shape {value.shape}, but it "
                f"has the shape {shape}."
            )
        return value.reshape(shape)

    def _statistics(self) -> dict[str, tuple[type, list[int]]]:
        if self._found is None:
            trial = object.__new__(type(self))
            trial.__dict__ = dict(vars(self))
            trial.setup_chain(np.random.default_rng(0), 1, 1)
            with np.errstate(all="ignore"):
                statistics = trial._call_draw(self.model.initial_point(random_seed=0))[1]
            self._found = {name: (_kind(x), list(np.shape(x))) for name, x in statistics.items()}
        return self._found


def _kind(statistic: Any) -> type:
    """One that is whole in the trial may not always be, so any number is kept as a float."""
    kind = "O" if np.ndim(statistic) else np.asarray(statistic).dtype.kind
    return bool if kind == "b" else float if kind in "iuf" else object
