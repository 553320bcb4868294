"""``python -m benchmarks [SECTION ...]`` prints Markdown tables. Run nothing else beside it."""

import os
import sys

os.environ["OPENBLAS_NUM_THREADS"] = os.environ["OMP_NUM_THREADS"] = "1"  # Before NumPy loads.

import platform
import warnings

from benchmarks import (
    coverage,
    errors,
    limited,
    modes,
    overheads,
    own_code,
    realistic,
    scaling,
    slips,
    speed,
    svars,
    violations,
    waits,
    wide,
)
from bsem_pymc import ModelWarning


def targets():
    for part in (waits.first_run, waits.large_systems, waits.large_tables, speed.features):
        yield from part()
    yield from wide.wide_models()
    yield from svars.signs()
    yield from speed.against_pymc()
    yield from speed.against_r()
    yield from limited.against_r()
    yield from limited.shares()


SECTIONS = {"targets": targets, "scaling": scaling.tenfold, "resources": scaling.resources}
ON_REQUEST = {
    "first_run": waits.first_run,
    "large_systems": waits.large_systems,
    "large_tables": waits.large_tables,
    "wide": wide.wide_models,
    "wide_memory": wide.memory,
    "calls": scaling.after_the_fit,
    "signs": svars.signs,
    "coverage_svars": svars.coverage,
    "limited_r": limited.against_r,
    "limited_shares": limited.shares,
    "coverage_limited": limited.coverage,
    "features": speed.features,
    "pymc": speed.against_pymc,
    "r": speed.against_r,
    "steps": overheads.steps,
    "study": scaling.study,
    "coverage": coverage.intervals,
    "coverage_realistic": realistic.intervals_on_realistic_data,
    "coverage_weak": coverage.intervals_under_weak,
    "coverage_nonlinear": coverage.intervals_in_nonlinear_systems,
    "coverage_uncorrelated": coverage.intervals_with_uncorrelated_errors,
    "remedies": violations.remedies,
    "check_alarms": violations.false_alarms,
    "prior_cost": speed.cost_of_the_reference_prior,
    "errors": errors.numerical_errors,
    "slips": slips.power,
    "slip_alarms": slips.false_alarms,
    "modes": modes.missed_modes,
    "own_code": own_code.against_libraries,
    "alarms": errors.false_alarms,
}

warnings.simplefilter("ignore", ModelWarning)
wanted = sys.argv[1:] or list(SECTIONS)
if unknown := set(wanted) - set(SECTIONS | ON_REQUEST):
    sys.exit(f"No section {unknown}. Choose from {', '.join(SECTIONS | ON_REQUEST)}.")
print(f"{platform.platform()}, {os.cpu_count()} cores, Python {platform.python_version()}")
for name in wanted:
    print(f"\n## {name}\n")
    for i, row in enumerate((SECTIONS | ON_REQUEST)[name]()):
        if i == 0:
            print("| " + " | ".join(row) + " |\n" + "|---" * len(row) + "|")
        print("| " + " | ".join(map(str, row.values())) + " |", flush=True)
