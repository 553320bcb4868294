"""Is it worth having our own code in place of a library's, or two kernels for one job?"""

import subprocess
import sys

import numba
import numpy as np
from arviz_stats.base import array_stats
from scipy import linalg, special, stats

from benchmarks import cases
from bsem_pymc.analysis.reporting.diagnostics import diagnostics
from bsem_pymc.engine.chains import ConjugateChain, RegressionChain, SweepChain
from bsem_pymc.engine.importance.proposals import Student, log_sum_exp
from bsem_pymc.engine.numerics.linalg import cholesky, copy_lower
from bsem_pymc.engine.numerics.matrix_variates import inverse_wishart
from bsem_pymc.engine.numerics.scalar_variates import chi_square, normal
from bsem_pymc.engine.planning.sweep import plan_sweep
from bsem_pymc.papers import inflation
from bsem_pymc.samplers.drivers.convergence import quick_diagnostics


@numba.njit
def _variates(rng, ours):
    total = 0.0
    for _ in range(1_000_000):
        if ours:
            total += normal(rng) + chi_square(rng, 20.0)
        else:
            total += rng.standard_normal() + rng.chisquare(20.0)
    return total


@numba.njit
def _factors(matrix, ours):
    room = matrix.copy()
    for _ in range(100_000):
        if ours:
            copy_lower(matrix, room, len(room))
            cholesky(room, len(room))
        else:
            room = np.linalg.cholesky(matrix)
    return room


def _sweeps(kind, model, *plan):
    posterior = model._posterior
    chain = kind(posterior, None, posterior.start, *plan)
    (out,) = posterior.new_draws(1, 100_000, len(chain.statistics)).outputs
    return lambda: chain.advance(out, 0, 100_000, 1, False)


def _importing(module):
    return lambda: subprocess.run([sys.executable, "-c", f"import {module}"], check=True)


def against_libraries():
    rng, matrix = np.random.Generator(np.random.SFC64(0)), np.eye(6) + 0.3
    draws, logs = rng.standard_normal((4, 2500, 12)), rng.standard_normal((8, 20_000))
    t, x = Student(np.zeros(6), np.linalg.cholesky(matrix), 5.0), rng.standard_normal((20_000, 6))
    scales, by_parameter = np.tile(matrix, (200, 1, 1)), np.moveaxis(draws, 2, 0)
    large = np.eye(320) + 0.3
    regression, sur = inflation.system(stationary=False), cases.example("grunfeld")
    pairs = {
        ("Normal and χ² variates", "NumPy's"): (
            lambda: _variates(rng, True),
            lambda: _variates(rng, False),
        ),
        ("Cholesky factor, 6 × 6", "LAPACK's"): (
            lambda: _factors(matrix, True),
            lambda: _factors(matrix, False),
        ),
        ("Screen for convergence", "ArviZ's R-hat and ESS"): (
            lambda: quick_diagnostics(draws),
            lambda: (array_stats.rhat(by_parameter), array_stats.ess(by_parameter)),
        ),
        ("The summary's diagnostics", "ArviZ's, without its import"): (
            lambda: diagnostics(by_parameter),
            lambda: (
                [getattr(array_stats, name)(by_parameter) for name in ("rhat", "ess", "mcse")],
                array_stats.ess(by_parameter, method="tail", prob=0.05),
            ),
        ),
        ("Cholesky factor, 320 × 320", "LAPACK's"): (
            lambda: cholesky(large.copy(), len(large)),
            lambda: linalg.lapack.dpotrf(large.T, lower=1, clean=0),
        ),
        ("Multivariate t density", "SciPy's"): (
            lambda: t.log_density(x),
            lambda: stats.multivariate_t(t.mean, matrix, 5.0).logpdf(x),
        ),
        ("Log of a sum of exponentials", "SciPy's"): (
            lambda: log_sum_exp(logs),
            lambda: special.logsumexp(logs, axis=0),
        ),
        ("Inverse Wishart draws for 200 scales", "SciPy's"): (
            lambda: inverse_wishart(rng, 9.0, scales, (200,)),
            lambda: [stats.invwishart.rvs(9.0, scale, random_state=rng) for scale in scales],
        ),
        ("Priors' constants from `math`, to import", "`scipy.stats`"): (
            _importing("numpy"),
            _importing("scipy.stats"),
        ),
        ("The regression kernel, on an AR(4)", "the conjugate kernel"): (
            _sweeps(RegressionChain, regression),
            _sweeps(ConjugateChain, regression),
        ),
        ("The conjugate kernel, on Grunfeld", "the general sweep"): (
            _sweeps(ConjugateChain, sur),
            _sweeps(SweepChain, sur, plan_sweep(sur._posterior, collapsed=False)),
        ),
    }
    for (ours, theirs), functions in pairs.items():
        ratio = cases.paired_seconds(*functions)[2]
        yield {"Ours": ours, "Against": theirs, "Times as fast": f"{ratio:.1f}"}
