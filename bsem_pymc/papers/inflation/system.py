"""Blake's autoregression as a `System`."""

from typing import Any

from bsem_pymc.options import whole_number
from bsem_pymc.papers.inflation.model import T0, THETA0, read_series
from bsem_pymc.system import System


def system(
    series: Any = None, *, lags: int = 4, prior_variance: float = 1.0, stationary: bool = True
) -> System:
    """The same posterior as a `System`, whose one equation is ``y``.

    Examples
    --------
    >>> from bsem_pymc.papers import inflation
    >>> print(f"{inflation.system().estimate('ols').loc['y[lag(y, 1)]', 'estimate']:.2f}")
    1.05
    """
    terms = [f"lag(y, {k + 1})" for k in range(whole_number(lags, "lags"))]
    priors = {
        f"y[{term}]": f"Normal({int(i == 1)}, {prior_variance**0.5})"
        for i, term in enumerate(["Intercept", *terms])
    }
    priors["Sigma"] = f"InverseGamma({T0 / 2}, {THETA0 / 2})"
    return System(
        f"y ~ {' + '.join(terms)}",
        read_series(series).to_frame("y"),
        priors=priors,
        restrictions=["stable"] * stationary,
    )
