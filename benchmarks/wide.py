"""Default fits of wide models, each of which must converge, and hold little beside its result."""

import tracemalloc
import warnings

import bsem_pymc as bs
from benchmarks import cases, conjugate, waits, wide_cases

_HORIZON = 12


class Fit:
    """Builds a model and fits it, each time that it is called."""

    def __init__(self, case, **more):
        self.equations, self.data, self.options = *case[:2], case[2] | more

    def __call__(self, **options):
        with warnings.catch_warnings(action="error", category=bs.ConvergenceWarning):
            self.model = bs.System(self.equations, self.data, **self.options)
            self.idata = self.model.fit(random_seed=1, progressbar=False, **options)

    def row(self, case, against, theirs, must, aim, runs=3):
        row = waits.time_row(case, against, theirs, self, must, aim, runs)
        ess = self.model.summary(self.idata)["ess_bulk"].min()
        row["Ours"] += f", ESS {ess:,.0f}"
        return row if ess >= 400 else row | {"Verdict": "TOO FEW DRAWS"}


def _with_results(fit):
    fit()
    fit.model.forecast(fit.idata, _HORIZON), fit.model.impulse_responses(fit.idata, _HORIZON)


def wide_models():
    pymc, panel = ("importing PyMC", waits.import_pymc), wide_cases.instrumented_panel()
    (plain := Fit(panel))()
    case = "Instruments on 150 units × 6 periods, with `groups=`"
    yield Fit(panel, groups="unit").row(case, "the same without", plain, 2, 1.1, runs=9)
    yield Fit(wide_cases.minnesota()).row("Minnesota VAR of 16 variables", *pymc, 3, 1)
    yield Fit(wide_cases.minnesota(recursive=True)).row("The same, recursive", *pymc, 3, 1)

    large = Fit(wide_cases.large_var())
    yield waits.time_row(
        "VAR of 20 variables, with a forecast and responses",
        "as many direct draws in NumPy",
        lambda: conjugate.by_numpy(large.data.to_numpy(), 4, 0.2, 10_000, _HORIZON),
        lambda: _with_results(large),
        1,
        0.3,
    )
    (demand := Fit(wide_cases.demand_system()))()
    yield demand.row("Demand for 12 goods, 20,000 households", *pymc, 3, 1)

    Fit(wide_cases.macro_in_levels(4))()  # So as not to time compilation.
    small, large = (Fit(wide_cases.macro_in_levels(size)) for size in (20, 60))
    yield small.row("Macro model of 20 equations in levels", *pymc, 40, 10, runs=1)
    yield large.row("The same of 60", "that of 20", small, 15, 9, runs=1)


def memory():
    """A fit's peak, over the size of its result."""
    for name in ("minnesota", "large_var", "demand_system", "macro_in_levels"):
        (fit := Fit(getattr(wide_cases, name)()))()
        tracemalloc.start()
        fit()
        ratio = tracemalloc.get_traced_memory()[1] / fit.idata.nbytes
        tracemalloc.stop()
        yield {"Model": name, "Ratio": f"{ratio:.2f}", "": cases.verdict(ratio, 2, at_most=True)}
