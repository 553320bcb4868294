"""The package's samplers on a PyMC model of the user's own."""

import numpy as np
import pymc as pm
import xarray as xr

from bsem_pymc.sampling.importance import Options, sample_importance
from bsem_pymc.sampling.pymc_integrand import ModelIntegrand
from bsem_pymc.sampling.settings import Settings


def importance_sample(
    model: pm.Model | None = None,
    *,
    draws: int = 1000,
    chains: int = 4,
    proposal: str = "mixture",
    antithetic: bool = False,
    accuracy: float | None = None,
    max_draws: int = Options.max_draws,
    random_seed: int | np.random.Generator | None = None,
    progressbar: bool = True,
) -> xr.DataTree:
    """Sample a PyMC model with continuous variables by importance sampling.

    Parameters
    ----------
    model
        The model, or the one in context.
    draws, chains
        The shape of the equally weighted ``posterior``. Proposals are drawn until their effective
        sample size is twice its size, and it is cut short if they cannot support it.
    proposal
        ``"mixture"``, an adaptive mixture of Student t densities; ``"laplace"``; ``"prior"``; or
        the two-stage ``"normal"``, ``"student"`` or ``"cauchy"`` of Kloek and van Dijk (1976).
    antithetic
        Whether proposals come in mirrored pairs.
    accuracy
        Go on until numerical standard errors are below this share of a posterior standard
        deviation, for each free parameter on the scale on which it is sampled.
    max_draws
        The most proposals to draw. Left alone, it grows to four times ``draws × chains``.

    Returns
    -------
    xarray.DataTree
        Beside ``posterior``, the group ``importance`` holds every proposal with its
        ``log_weight``, and ``attrs`` hold ``ess``, ``pareto_k`` and ``rejected_share``.

    Examples
    --------
    >>> import pymc as pm, bsem_pymc as bs
    >>> with pm.Model():
    ...     x = pm.Gamma("x", 3, 1)
    ...     idata = bs.importance_sample(random_seed=1)
    >>> idata.attrs["pareto_k"] < 0.7
    True
    """
    settings = Settings.checked("importance", draws, 0, chains, 1, random_seed, progressbar)
    options = Options(proposal, antithetic, accuracy, max_draws)
    idata = sample_importance(ModelIntegrand(pm.modelcontext(model)), settings, options)
    return settings.stamp(idata, method="importance")
