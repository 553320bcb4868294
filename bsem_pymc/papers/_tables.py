"""A reproduction's tables, and the one that sets a document's samplers beside NUTS."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr

from bsem_pymc.checking.compare import compare_samplers
from bsem_pymc.checking.runs import run
from bsem_pymc.errors import listed
from bsem_pymc.samplers.drivers.result import group_of
from bsem_pymc.samplers.drivers.settings import Settings

_REPORT: ContextVar[Any] = ContextVar("report", default=None)


@dataclass(frozen=True)
class Reproduction:
    """Tables by caption, remarks on them, and a function that draws each figure."""

    title: str
    tables: dict[str, pd.DataFrame]
    notes: list[str]
    figures: dict[str, Callable[[], Any]]


def cell(mean: float, sd: float, digits: int = 3) -> str:
    return f"{mean:.{digits}f} ({sd:.{digits}f})"


def moments_cell(draws: Any, digits: int = 3) -> str:
    values = np.asarray(draws)[np.isfinite(draws)]
    return cell(values.mean(), values.std(), digits) if values.size else "undefined"


def announce(task: str) -> None:
    if _REPORT.get() is not None:
        _REPORT.get()(task)


@contextmanager
def reporting(report: Callable[[str], None]) -> Iterator[None]:
    """Have each long part of a reproduction named to `report` as it begins."""
    token = _REPORT.set(report)
    try:
        yield
    finally:
        _REPORT.reset(token)


def sample_steps(steps: Any, *, draws: int, tune: int, random_seed: int, chains: int = 2) -> Any:
    """`pm.sample`, without its messages."""
    announce(f"Sampling {chains * draws:,} draws by {listed(step.name for step in steps)}")
    sizes = {"tune": tune, "chains": chains, "cores": 1, "random_seed": random_seed}
    return pm.sample(draws, step=steps, quiet=True, compute_convergence_checks=False, **sizes)


def run_nuts(model: pm.Model, *, draws: int, random_seed: int) -> xr.DataTree:
    announce(f"Compiling NUTS, and sampling {2 * draws:,} draws by it")
    return run(model, "nuts", Settings.checked(draws, 1000, 2, None, random_seed, False), None)[0]


def only(idata: xr.DataTree, names: Sequence[str]) -> xr.DataTree:
    """A result with just some variables in its posterior."""
    groups = {"posterior": group_of(idata)[list(names)]}
    return xr.DataTree.from_dict(groups | {"sample_stats": group_of(idata, "sample_stats")})


def beside_nuts(
    fits: Mapping[str, xr.DataTree],
    shown: Sequence[str],
    *,
    unshown: Sequence[str] = (),
    digits: int = 3,
) -> pd.DataFrame:
    """A column for each fit, of which one is ``"NUTS"``, and a verdict on the others.

    The verdict is that of `compare_samplers`, on the variables `shown` and `unshown`.
    """
    kept = {label: only(fit, [*shown, *unshown]) for label, fit in fits.items()}
    result, columns = compare_samplers(kept, reference="NUTS"), {}
    for label, fit in fits.items():
        row, rate = result.methods.loc[label], group_of(fit, "sample_stats")["acceptance_rate"]
        columns[label] = {
            name: moments_cell(draws, digits)
            for name, draws in result.draws[label].items()
            if name.partition("[")[0] in shown
        } | {
            "draws": f"{rate.sizes['chain'] * rate.sizes['draw']:,}",
            "fewest effective draws": f"{row['ess_bulk']:,.0f}",
            "acceptance rate": f"{float(rate.mean()):.2f}",
            "divergences": f"{row['divergences']}" if label == "NUTS" else "",
            "largest gap, in standard errors": "" if label == "NUTS" else f"{row['max_z']:.1f}",
            "verdict": row["verdict"],
        }
    return pd.DataFrame(columns)
