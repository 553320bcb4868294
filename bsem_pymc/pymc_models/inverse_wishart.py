"""The inverse Wishart distribution, with real degrees of freedom."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.dist_math import check_parameters
from pymc.distributions.transforms import CholeskyCovTransform, _default_transform
from pytensor.tensor.random.op import RandomVariable

from bsem_pymc.engine.numerics.matrix_variates import inverse_wishart


def log_diagonal(lower: Any) -> Any:
    """Half the log determinant of a matrix, from its Cholesky factor."""
    return pt.log(pt.diagonal(lower, axis1=-2, axis2=-1)).sum(axis=-1)


def log_kernel(root: Any, log_size: Any, nu: Any, scale: Any) -> Any:
    """The log density without its constant, from ``root'root = Σ⁻¹`` and ``log |Σ|``.

    With `nu` and `scale` both zero it is the diffuse prior.
    """
    return -((nu + scale.shape[-1] + 1) * log_size + ((root @ scale) * root).sum(axis=(-2, -1))) / 2


def _log_multigamma(a: Any, size: Any) -> Any:
    """PyMC's own takes only one `a` at a time."""
    terms = pt.gammaln(pt.as_tensor(a)[..., None] - pt.arange(size) / 2)
    return size * (size - 1) / 4 * np.log(np.pi) + terms.sum(axis=-1)


class _InverseWishartRV(RandomVariable):
    name = "inverse_wishart"
    signature = "(),(m,m)->(m,m)"
    dtype = "floatX"
    _print_name = ("InverseWishart", "\\operatorname{InverseWishart}")

    @classmethod
    def rng_fn(cls, rng: np.random.Generator, nu: Any, scale: Any, size: Any) -> np.ndarray:
        shape = np.broadcast_shapes(np.shape(nu), scale.shape[:-2]) if size is None else size
        return inverse_wishart(rng, nu, scale, tuple(shape))


class InverseWishart(pm.distributions.Continuous):
    """Covariance matrices with density ``∝ |Σ|^-(nu+G+1)/2 exp(-tr(scale Σ⁻¹) / 2)``.

    Parameters
    ----------
    nu
        Degrees of freedom: any real number above ``G - 1``.
    scale
        A ``G × G`` positive definite matrix. The mean is ``scale / (nu - G - 1)``.

    Examples
    --------
    >>> import numpy as np, bsem_pymc as bs
    >>> priors = {"Sigma": bs.InverseWishart.dist(4.5, np.eye(2))}
    """

    rv_op = _InverseWishartRV()

    @classmethod
    def dist(cls, nu: Any, scale: Any, **kwargs: Any) -> Any:
        arguments = [pt.as_tensor_variable(value).astype("float64") for value in (nu, scale)]
        return super().dist(arguments, **kwargs)

    def support_point(rv: Any, size: Any, nu: Any, scale: Any) -> Any:
        return pt.zeros_like(rv) + scale / (nu[..., None, None] + scale.shape[-1] + 1)

    def logp(value: Any, nu: Any, scale: Any) -> Any:
        m = value.shape[-1].astype("float64")
        factor = pt.linalg.cholesky(value)
        root = pt.linalg.solve_triangular(factor, pt.eye(value.shape[-1]), lower=True)
        density = log_kernel(root, 2 * log_diagonal(factor), nu, scale)
        density += nu * (log_diagonal(pt.linalg.cholesky(scale)) - m / 2 * np.log(2))
        density -= _log_multigamma(nu / 2, m)
        density = pt.switch(pt.isnan(density), -np.inf, density)
        return check_parameters(density, nu > m - 1, msg="nu > G - 1")


@_default_transform.register(InverseWishart)
def _transform(op: Any, rv: Any) -> Any:
    return CholeskyCovTransform(rv.type.shape[-1] or rv.owner.inputs[-1].shape[-1])
