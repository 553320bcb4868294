"""One model has one posterior, however it is written. Densities are compared, without draws."""

import copy
import itertools

import numpy as np
import pytest

from tests import models, spellings

pytestmark = pytest.mark.filterwarnings(models.SHORT)


def errors_at(model, values):
    """By equation: the errors in order of time, after any absorbed effects and ρ's estimate."""
    spec, layout = model._spec, model._spec.layout
    lagged = layout.lagged_matrices()
    for data in lagged if layout.absorbed else ():
        spec.effects.sweep(data)
    matrices = np.array([spec.matrix(values, h)[:, : spec.size] for h in range(spec.group_count)])
    errors = np.einsum("lrc,rcg->lrg", lagged, matrices[layout.group])
    errors = np.einsum("gl,lrg->rg", spec.estimated_filters, errors)
    order = np.argsort(layout.table.frame["t"].to_numpy()[layout.rows])
    return dict(zip(layout.labels, errors[order].T, strict=True))


def same_point(first, values, second, units):
    """The second model's θ with the same errors. That there is one shows the models to be one."""
    coordinates, wanted = second._spec.coordinates, errors_at(first, values)
    labels = list(wanted)
    renamed = dict(
        zip(
            sorted(set(labels) - set(second._spec.layout.labels)),
            set(second._spec.layout.labels) - set(labels),
            strict=True,
        )
    )

    def stacked(theta):
        found = errors_at(second, coordinates.coefficients(theta))
        return np.concatenate([found[renamed.get(k, k)] / units.get(k, 1.0) for k in labels])

    origin, target = stacked(np.zeros(len(coordinates))), np.concatenate(list(wanted.values()))
    slopes = np.transpose([stacked(step) - origin for step in np.eye(len(coordinates))])
    # A coefficient with a tight prior barely moves, and stays where it is.
    theta = np.linalg.lstsq(slopes, target - origin, rcond=1e-5)[0]
    np.testing.assert_allclose(origin + slopes @ theta, target, atol=1e-5)
    return theta


def gaps(first, second, rng, units):
    """The differences of the log posteriors at some points."""
    spec, posterior = first._spec, first._posterior
    thetas = posterior.start + 0.7 * rng.standard_normal((40, len(posterior.start)))
    thetas = thetas[np.isfinite(posterior.log_density(thetas))][:4]
    assert len(thetas) == 4
    values = spec.coordinates.coefficients(thetas)
    theirs = np.array([same_point(first, each, second, units) for each in values])
    found = posterior.log_density(thetas) - second._posterior.log_density(theirs)
    if spec.layout.absorbed:  # The dummies are at their mode, and are now integrated out.
        for i, each in enumerate(values):
            factors = np.broadcast_to(
                spec.quasi_differences(spec.lagged)[0], (spec.size, *spec.lagged.shape[2:])
            )
            errors = np.einsum("grc,cg->rg", factors, spec.matrix(each)[:, : spec.size])
            errors = np.vstack(
                [
                    errors,
                    spec.prior.minnesota.rows
                    @ spec.matrix(each)[:, : spec.size]
                    * spec.prior.minnesota.mask,
                ]
            )
            scatter = errors.T @ errors * (np.eye(spec.size) if spec.is_diagonal else 1.0)
            found[i] -= spec.effects.rank / 2 * np.linalg.slogdet(scatter)[1]
    return found


def tolerance(kind, features, rewriting):
    """Rounding error, but for two cases in which the default is only nearly the same.

    A nonlinear system's reduced form is taken from a linear fit of its identities. And beside ar(),
    effects that have coefficients get a normal that is worth a hundredth of a row.
    """
    has_effects = "ar" in features and rewriting.__name__.startswith("dummies")
    return 3e-3 if kind == "nonlinear" or has_effects else 1e-5


def compare(kind, features, rewriting, rng):
    """Whether the rewriting applies."""
    first = spellings.random_model(kind, features, rng)
    second = copy.deepcopy(first)
    if rewriting(first, second) is False:
        return False
    units = {"y": 1000.0} if rewriting is spellings.units_of_the_left_side else {}
    first, second = first.build(), second.build()
    said = f"{kind}, {features}:\n{first}\n{second}"
    assert np.ptp(gaps(first, second, rng, units)) < tolerance(kind, features, rewriting), said
    if "ar" in features:
        powers = [  # Of 1 - ρ.
            m._spec.auxiliary.parts["ar"].powers[m._spec.layout.labels.index("y")]
            for m in (first, second)
        ]
        assert powers[0] + first._spec.effects.rank == pytest.approx(powers[1], abs=1e-5), said
    return True


def by_name(rewriting):
    return rewriting.__name__


@pytest.mark.parametrize("rewriting", spellings.REWRITINGS, ids=by_name)
def test_a_rewriting_leaves_the_posterior_of_a_random_model_as_it_is(rewriting):
    rng = np.random.default_rng(spellings.REWRITINGS.index(rewriting))
    applied = [
        compare(kind, rng.permutation(list(spellings.FEATURES))[:count].tolist(), rewriting, rng)
        for kind in spellings.KINDS
        for count in [rng.integers(3)]
    ]
    assert any(applied)


@pytest.mark.long
@pytest.mark.parametrize("rewriting", spellings.REWRITINGS, ids=by_name)
def test_every_kind_of_model_with_every_feature(rewriting):
    rng = np.random.default_rng(0)
    cases = itertools.product(spellings.KINDS, [[], *([name] for name in spellings.FEATURES)])
    assert sum(compare(kind, features, rewriting, rng) for kind, features in cases) > 10


def test_a_prior_that_depends_on_the_spelling_is_caught():
    first = spellings.random_model("instruments", [], rng := np.random.default_rng(0))
    first.options["default_prior"] = "weak"
    second = copy.deepcopy(first)
    spellings.polynomial_basis(first, second)
    assert np.ptp(gaps(first.build(), second.build(), rng, {})) > 0.1
