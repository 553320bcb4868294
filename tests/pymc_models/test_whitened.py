"""The PyMC model against SciPy on the rows, and the kernels against the PyMC model."""

import numpy as np
import pytest
from scipy import stats

from bsem_pymc.engine.unconstrained import decode, unconstrain
from tests import models


def evaluator(graph, outputs):
    return graph.compile_fn(
        graph.replace_rvs_by_values(outputs),
        inputs=graph.value_vars,
        mode="FAST_COMPILE",
        on_unused_input="ignore",
    )


def points(graph, count=4):
    rng = np.random.default_rng(0)
    return [
        {value.name: 0.3 * rng.standard_normal(value.type.shape) for value in graph.value_vars}
        for _ in range(count)
    ]


@pytest.mark.parametrize("name", models.SHAPES)
def test_kernel_density_is_the_collapsed_models(name):
    model = models.shape(name)
    graph, free = model.to_pymc(collapsed=True), unconstrain(model._posterior)[0]
    logp = evaluator(
        graph, [sum(term for term in graph.potentials if term.name != "change_of_variables")]
    )
    tried = points(graph)
    ours = model._posterior.log_density(
        np.array([decode(model._posterior, free, point["free_coefficients"]) for point in tried])
    )
    assert np.ptp(ours - [logp(point)[0] for point in tried]) < 1e-8


@pytest.mark.parametrize("name", models.SHAPES)
def test_full_model_is_the_density_of_the_rows(name):
    model = models.shape(name)
    structure, layout, graph = model._spec, model._spec.layout, model.to_pymc()
    terms = [
        term for term in graph.potentials if term.name in ("likelihood", "jacobian", "Sigma_prior")
    ]
    evaluate = evaluator(
        graph, [sum(terms), graph["Sigma"], *(graph[label] for label in structure.names.terms)]
    )
    prior, gaps = structure.prior.covariance, []
    for point in points(graph):
        total, sigma, *parts = evaluate(point)
        sigmas, values = np.moveaxis(np.atleast_3d(sigma), -1, 0), np.concatenate(parts)
        for row, h, weight in zip(layout.matrix(), layout.group, layout.weights(), strict=True):
            errors = row @ structure.matrix(values, h)[:, : structure.size]
            total = total - stats.multivariate_normal.logpdf(
                errors, cov=sigmas[structure.covariance_of[h]] / weight
            )
        total -= structure.log_jacobian(values)
        blocks = np.arange(structure.size).reshape(
            structure.size if structure.is_diagonal else 1, -1
        )
        for one, scale in (
            (s[np.ix_(b, b)], prior.scale[np.ix_(b, b)]) for s in sigmas for b in blocks
        ):
            diffuse = -(len(one) + 1) / 2 * np.linalg.slogdet(one)[1]
            total -= stats.invwishart.logpdf(one, prior.df, scale) if prior.is_proper else diffuse
        gaps.append(total)
    assert np.ptp(gaps) < 1e-8


@pytest.mark.parametrize(
    "name", ["priors", "sur", "feedback, groups", "instruments, two equations"]
)
def test_change_of_variables_is_the_numerical_jacobian(name):
    model = models.shape(name)
    structure, graph = model._spec, model.to_pymc()
    evaluate = evaluator(
        graph,
        [
            graph["change_of_variables"],
            graph["Sigma"],
            *(graph[label] for label in structure.layout.labels),
        ],
    )

    def parameters(x):
        stretch, sigma, *parts = evaluate(
            {"free_coefficients": x[: len(structure.raw)], "free_Sigma": x[len(structure.raw) :]}
        )
        return stretch, np.append(
            np.concatenate(parts)[structure.raw.free], sigma[np.tril_indices(structure.size)]
        )

    gaps = []
    for point in points(graph, 3):
        x = np.concatenate(list(point.values()))
        slopes = [
            parameters(x + step)[1] - parameters(x - step)[1] for step in 1e-5 * np.eye(len(x))
        ]
        gaps.append(np.linalg.slogdet(slopes)[1] - parameters(x)[0])
    assert np.ptp(gaps) < 1e-5
