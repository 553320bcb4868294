"""Klein's consumption equation as a `TwoStep`."""

import pandas as pd

from bsem_pymc import datasets
from bsem_pymc.two_step import TwoStep

INSTRUMENTS = ["lag(capital)", "lag(output)", "trend", "gov_wages", "gov_spending", "taxes"]


def two_step(data: pd.DataFrame | None = None, *, form: str = "restricted") -> TwoStep:
    """The consumption equation, on Klein's data by default."""
    return TwoStep(
        "consumption ~ profits + lag(profits) + wages",
        datasets.load("klein") if data is None else data,
        endogenous=["profits", "wages"],
        instruments=INSTRUMENTS,
        time="year",
        form=form,
    )
