"""Assertions whose tolerances come from Monte Carlo error."""

import numpy as np
from arviz_stats.base import array_stats

import bsem_pymc as bs

ERRORS = 4.5  # Standard errors. A correct sampler passes each comparison 99,999 times in 100,000.


def _rounding(text):
    return 0.5 * 10.0 ** -len(text.partition(".")[2])


def assert_moments(draws, expected, *, their_ess=np.inf, inflation=1.0):
    """`expected` is "mean (sd)" or "mean" as printed, from quadrature or from `their_ess` draws."""
    draws = np.asarray(draws)
    mean, *sd = expected.replace("(", "").replace(")", "").split()
    noise = inflation + draws.size / their_ess
    assert abs(draws.mean() - float(mean)) < ERRORS * array_stats.mcse(
        draws
    ) * noise**0.5 + _rounding(mean)
    if sd:
        error = array_stats.mcse(draws, method="sd") * noise**0.5
        assert abs(draws.std() - float(sd[0])) < ERRORS * error + _rounding(sd[0])


def assert_posterior(model, idata, expected, **options):
    columns = model._names.table(idata["posterior"].to_dataset())
    size = next(iter(columns.values())).size
    for name, text in expected.items():
        assert_moments(
            columns[name], text, inflation=1 + size / idata.attrs.get("ess", np.inf), **options
        )


def assert_agree(model, fits):
    """The first fit is the reference."""
    result = bs.compare_samplers(model, fits, reference=next(iter(fits)))
    assert "cannot tell" not in set(result.methods["verdict"]), result
    assert result.methods["max_z"].max() < ERRORS, result
