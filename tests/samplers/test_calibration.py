"""Every sampler is calibrated on every shape of model, and planted errors are caught."""

import numpy as np
import pytest

from bsem_pymc.engine import posterior
from tests.calibration import DESIGNS, DRAWS, by_method, largest_scores

LIMIT = 4.2  # Of some 900 scores, a correct set exceeds this about once in 40 seeds.
QUICK = 200
ONLY_IN_FULL = (
    "set, common",
    "varying weights",
    "uncorrelated, groups",
    "recursive",
    "identified set, one region",
)


def chains_for(name):
    if name == "identified set, impacts":  # Gibbs can stay in one of its regions, and says so.
        return {"collapsed": by_method("collapsed")}
    extra = ["metropolis"] * (
        name in ("regression", "sur", "set, common", "set, by group", "weights")
    )
    return {method: by_method(method) for method in ["gibbs", "collapsed", *extra]}


@pytest.mark.parametrize(
    "name",
    [
        pytest.param(
            name, marks=[pytest.mark.long] * (name not in ("regression", "sur", "feedback"))
        )
        for name in DESIGNS
        if name not in ONLY_IN_FULL
    ],
)
def test_quick(name):
    assert max(largest_scores(name, chains_for(name), QUICK).values()) < LIMIT


def test_quick_importance():
    assert (
        largest_scores("feedback", {"importance": by_method("importance")}, 60)["importance"]
        < LIMIT
    )


@pytest.mark.slow
@pytest.mark.parametrize("name", DESIGNS)
def test_full(name):
    scores = largest_scores(name, chains_for(name), 1500)
    if not name.startswith("identified set"):
        scores |= largest_scores(name, {"importance": by_method("importance")}, 300)
    print(f"| {name} | " + " | ".join(f"{key} {score:.1f}" for key, score in scores.items()) + " |")
    assert max(scores.values()) < LIMIT


def assert_caught(scores):
    print(scores)
    assert min(scores.values()) > LIMIT


@pytest.mark.long
def test_one_wrong_degree_of_freedom_is_caught(monkeypatch):
    pack = posterior.pack_likelihood
    monkeypatch.setattr(
        posterior, "pack_likelihood", lambda *args: (data := pack(*args))._replace(df=data.df + 1)
    )
    assert_caught(largest_scores("sur", chains_for("sur"), QUICK))


@pytest.mark.long
def test_a_dropped_jacobian_is_caught(monkeypatch):
    pack = posterior.pack_jacobian
    monkeypatch.setattr(
        posterior,
        "pack_jacobian",
        lambda *args: (term := pack(*args))._replace(rows=term.rows * 1e-6),
    )
    assert_caught(largest_scores("feedback", chains_for("feedback"), QUICK))


@pytest.mark.long
def test_inverted_weights_are_caught():
    assert_caught(
        largest_scores(
            "weights", chains_for("weights"), QUICK, alter=lambda data: data.assign(w=1 / data.w)
        )
    )


def test_an_untransposed_factor_is_caught():
    def textbook(transposed):
        def sample(model, rng):
            layout, sigma2, draws = model._spec.layout, 1.0, []
            x, y = (
                layout.matrix()[:, layout.equations[0].columns],
                layout.matrix()[:, layout.equations[0].left],
            )
            for _ in range(DRAWS + 10):
                covariance = np.linalg.inv(np.eye(3) / 0.49 + x.T @ x / sigma2)
                upper = np.linalg.cholesky(covariance).T
                beta = covariance @ x.T @ y / sigma2 + (
                    upper.T if transposed else upper
                ) @ rng.standard_normal(3)
                sigma2 = (1 + ((y - x @ beta) ** 2).sum()) / rng.chisquare(2.5 + len(y))
                draws.append([*beta, sigma2])
            draws = np.array(draws[10:])
            return draws[:, :3], draws[:, 3, None, None, None]

        return sample

    scores = largest_scores("regression", {"right": textbook(True), "slip": textbook(False)}, QUICK)
    assert scores.pop("right") < LIMIT
    assert_caught(scores)


@pytest.mark.long
def test_a_dropped_row_by_row_jacobian_is_caught(monkeypatch):
    """The correction is made to cancel the average Jacobian, and to put nothing in its place."""
    pack = posterior.pack_by_row
    monkeypatch.setattr(
        posterior,
        "pack_by_row",
        lambda *args: (term := pack(*args))._replace(
            rows=-1.0 * np.diff(term.first), first=0 * term.first
        ),
    )
    assert_caught(largest_scores("logs", {"collapsed": by_method("collapsed")}, 100))
