"""A model and its results in one netCDF file."""

import dataclasses
import io
import json
import os
import platform
from importlib.metadata import version
from pathlib import Path
from typing import Any

import xarray as xr

from bsem_pymc import __version__
from bsem_pymc.analysis.criticism.log_likelihood import add_aliases, drop_aliases
from bsem_pymc.data.atomic import write_atomically
from bsem_pymc.data.attributes import decode_attributes, encode_attributes
from bsem_pymc.data.frames import to_dataset, to_frame
from bsem_pymc.data.readers import read_bytes
from bsem_pymc.errors import ModelError
from bsem_pymc.features.calls import Call
from bsem_pymc.migration import EDITIONS
from bsem_pymc.model import Model
from bsem_pymc.options import choose
from bsem_pymc.priors.distributions import Distribution, read_distribution
from bsem_pymc.priors.families import PARAMETER_COUNTS, TABLE
from bsem_pymc.progress import with_clock
from bsem_pymc.samplers.drivers.result import as_tree, group_of
from bsem_pymc.structure.arguments import Arguments
from bsem_pymc.structure.edition import TODAY
from bsem_pymc.structure.restrictions.regularity import Regularity
from bsem_pymc.system import System
from bsem_pymc.two_step import TwoStep

FORMAT = TODAY.format
_DATA = "model_data"
_LATER = {"regularity": None, "units": (), "reading": FORMAT}
# Arguments that format 1 lacks.
_ADDED = (
    *("sample", "absorb", "errors", "pooling", "missing", "correlated", "shrinkage"),
    *("censored", "binary"),
)
_LIBRARIES = (
    "pymc",
    "pytensor",
    "nutpie",
    "arviz",
    "numba",
    "numpy",
    "scipy",
    "pandas",
    "xarray",
    "formulaic",
)


def plain_arguments(model: Model) -> dict[str, Any]:
    """The model's class and arguments, in plain values."""
    arguments = {
        field.name: getattr(model._arguments, field.name)
        for field in dataclasses.fields(model._arguments)
    }
    covariance, priors = model._spec.prior.covariance, {}
    for name, prior in arguments["priors"].items():
        if name == "Sigma" and not isinstance(prior, str):
            is_gamma = covariance.text.startswith("InverseGamma")
            prior = (
                f"InverseGamma({covariance.df / 2}, {covariance.scale[0, 0] / 2})"
                if is_gamma
                else covariance.text
            )
        priors[name] = (
            prior if isinstance(prior, str) else dataclasses.asdict(read_distribution(prior, name))
        )
    table = model._spec.written.layout.table
    arguments |= {"priors": priors, "time": table.time, "units": table.units}
    arguments["reading"] = arguments.pop("edition").format
    # What an earlier format lacks is left out unless it matters, so a study's fingerprint stays.
    unsaid = _LATER | {name: getattr(Arguments, name) for name in _ADDED}
    arguments = {k: v for k, v in arguments.items() if k not in unsaid or v != unsaid[k]}
    if isinstance(model, TwoStep):
        unused = ("default_prior", "keep_sign", "groups", "varying", "covariance")
        return {"class": "TwoStep", "form": model._form} | {
            k: v for k, v in arguments.items() if k not in unused
        }
    prior = model._spec.prior  # What "auto" chose is stored, so that it cannot change.
    if prior.default == "weak" and not prior.covariance.is_proper:
        arguments["priors"] = arguments["priors"] | {"Sigma": "diffuse"}
    return {"class": "System"} | arguments | {"default_prior": prior.default}


def rebuild(saved: dict[str, Any], data: Any) -> System | TwoStep:
    arguments = dict(saved)
    arguments["priors"] = {
        name: p if isinstance(p, str) else _distribution(p)
        for name, p in arguments["priors"].items()
    }
    kind: Any = {"System": System, "TwoStep": TwoStep}[arguments.pop("class")]
    regularity, units, reading = (arguments.pop(name, default) for name, default in _LATER.items())
    attributes = {}
    if kind is TwoStep:
        attributes["_form"] = choose(arguments.pop("form"), ("restricted", "unrestricted"), "form")
        arguments["default_prior"] = "diffuse"
    if unknown := set(arguments) - {field.name for field in dataclasses.fields(Arguments)}:
        raise ValueError(f"unknown arguments {unknown}")
    checked = Arguments.checked(arguments.pop("equations"), **arguments)
    checked = dataclasses.replace(checked, units=tuple(units), edition=EDITIONS[int(reading)])
    if regularity is not None:
        checked = dataclasses.replace(checked, regularity=Regularity(*map(tuple, regularity)))
    return kind._from(checked, data, **attributes)


def _distribution(fields: dict[str, Any]) -> Distribution:
    fields = fields | {"parameters": tuple(map(float, fields["parameters"]))}
    dist = Distribution(**fields)
    count = len(dist.parameters)
    if not (count >= 4 if dist.family == TABLE else count == PARAMETER_COUNTS[dist.family]):
        raise ValueError(f"the prior '{dist.text}' has the wrong parameters")
    return dist


def save(path: str | os.PathLike[str], model: System | TwoStep, idata: xr.DataTree) -> None:
    """Write a model and its results to one netCDF file, which ``arviz.from_netcdf`` opens too.

    The file holds the specification, the columns of data that the model uses, the seed and the
    libraries' versions. An earlier file of that name is replaced only once the new one is whole,
    and never if it is read-only.

    Examples
    --------
    >>> import tempfile, bsem_pymc as bs
    >>> model = bs.System("consumption ~ income", bs.datasets.load("haavelmo"))
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     bs.save(f"{folder}/fit.nc", model, model.fit(random_seed=1))
    ...     model, idata = bs.load(f"{folder}/fit.nc")
    >>> int(idata.attrs["random_seed"])
    1
    """
    write_atomically(Path(path), as_netcdf(model, idata))


@with_clock("Saving")
def as_netcdf(model: System | TwoStep, idata: xr.DataTree) -> memoryview:
    if not isinstance(model, Model) or not isinstance(idata, xr.DataTree | xr.Dataset):
        raise TypeError(
            "Call save(path, model, idata), with a System or TwoStep and the result of its fit."
        )
    model._spec.written.require(Call.SAVE)
    model._names.coefficients(group_of(idata))  # Refuses another model's draws.
    tree = as_tree(idata).copy()
    drop_aliases(tree)
    tree[_DATA] = to_dataset(model._spec.written.layout.data())
    for node in tree.subtree:
        node.attrs = encode_attributes(node.attrs)
        for name, array in node.data_vars.items():
            if array.dtype == object:
                node[str(name)] = array.astype(str)
        for variable in node.variables.values():
            variable.attrs = encode_attributes(variable.attrs)
    versions = {"bsem_pymc": __version__, "python": platform.python_version()} | {
        name: version(name) for name in _LIBRARIES
    }
    tree.attrs |= {"bsem_format": FORMAT, "bsem_specification": json.dumps(plain_arguments(model))}
    tree.attrs.setdefault("bsem_versions", json.dumps(versions))
    return tree.to_netcdf(engine="h5netcdf")


@with_clock("Loading")
def load(path: str | os.PathLike[str]) -> tuple[Any, xr.DataTree]:
    """Return the model and the results that `save` wrote. Nothing in the file is executed."""
    content, name = read_bytes(path), Path(path).name
    try:
        with xr.open_datatree(io.BytesIO(content), engine="h5netcdf") as opened:
            tree = opened.load()
    except Exception as error:  # HDF5 reports damage in many ways.
        raise ModelError(
            f"'{name}' is truncated, damaged or not a netCDF file. Copy it again, or refit."
        ) from error
    if "bsem_format" not in tree.attrs:
        raise ModelError(
            f"'{name}' was not written by bsem_pymc.save. Open it with arviz.from_netcdf."
        )
    try:
        if int(tree.attrs["bsem_format"]) > FORMAT:
            raise ModelError(
                f"'{name}' has format {tree.attrs['bsem_format']}, which is newer than the "
                f"{FORMAT} that bsem_pymc {__version__} reads. Upgrade bsem_pymc."
            )
        saved = {"reading": int(tree.attrs["bsem_format"])} | json.loads(
            tree.attrs["bsem_specification"]
        )
        model = rebuild(saved, to_frame(tree[_DATA].to_dataset()))
        for node in tree.subtree:
            node.attrs = decode_attributes(node.attrs)
            for variable in node.variables.values():
                variable.attrs = decode_attributes(variable.attrs)
        add_aliases(tree, model._spec.written)
    except ModelError:
        raise
    except (LookupError, TypeError, ValueError, AttributeError) as error:
        raise ModelError(
            f"'{name}' is damaged: its model cannot be rebuilt ({error!r})."
        ) from error
    return model, tree.drop_nodes(_DATA)
