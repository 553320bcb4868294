"""What the documents' modules share."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm

from bsem_pymc.errors import ModelError
from bsem_pymc.kernels.jit import Floats
from bsem_pymc.spec.table import Table, as_frame, find_column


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


def sample_steps(steps: Any, *, draws: int, tune: int, random_seed: int, chains: int = 2) -> Any:
    """`pm.sample`, without its messages."""
    return pm.sample(
        draws,
        tune=tune,
        chains=chains,
        cores=1,
        step=steps,
        random_seed=random_seed,
        quiet=True,
        compute_convergence_checks=False,
    )


def numeric_columns(data: pd.DataFrame, names: Sequence[str], *, complete: bool = True) -> Floats:
    """Some columns as a matrix, with the usual errors for what is not a number."""
    frame = as_frame(data)
    found = [find_column(name, frame.columns, "In the data") for name in names]
    table = Table(frame, found, None, None)
    values = np.column_stack([table.numbers(name) for name in found])
    for row, j in np.argwhere(np.isnan(values)) if complete else ():
        raise ModelError(
            f"Column '{found[j]}' is empty in {table.row_name(row)}. Drop incomplete rows first."
        )
    return values
