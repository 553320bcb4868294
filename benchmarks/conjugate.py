"""A Minnesota VAR's draws, forecast and impulse responses, as one would write them in NumPy."""

import numpy as np


def by_numpy(y, lags, tightness, draws, horizon):
    """Each draw's coefficients, Σ, forecast and responses to unit shocks."""
    rng, size = np.random.default_rng(0), y.shape[1]
    x = np.hstack([y[lags - k : -k] for k in range(1, lags + 1)] + [np.ones((len(y) - lags, 1))])
    y, last = y[lags:], y[: -lags - 1 : -1].ravel()
    now, before = y - y.mean(axis=0), x[:, :size] - x[:, :size].mean(axis=0)
    slopes = ((now * before).sum(axis=0) / (before**2).sum(axis=0)).clip(0, 1)
    sizes = (
        np.outer(np.arange(1, lags + 1), (now - slopes * before).std(axis=0, ddof=2)).ravel()
        / tightness
    )
    x = np.vstack([x, np.eye(size * lags, x.shape[1]) * sizes[:, None]])
    y = np.vstack([y, np.eye(size * lags, size) * sizes[:size] * slopes])
    q, r = np.linalg.qr(x)
    root = np.linalg.inv(r)
    mean = root @ q.T @ y
    scatter, df = np.linalg.cholesky((y - x @ mean).T @ (y - x @ mean)), len(y) - x.shape[1]

    coefficients, sigma = np.empty((draws, *mean.shape)), np.empty((draws, size, size))
    paths, responses = np.empty((draws, horizon, size)), np.empty((draws, horizon + 1, size, size))
    for d in range(draws):
        bartlett = np.tril(rng.standard_normal((size, size)), -1)
        np.fill_diagonal(bartlett, np.sqrt(rng.chisquare(df - np.arange(size))))
        factor = scatter @ np.linalg.inv(bartlett).T
        b = coefficients[d] = mean + root @ rng.standard_normal(mean.shape) @ factor.T
        sigma[d], shocks = factor @ factor.T, rng.standard_normal((horizon, size)) @ factor.T
        state, pushes, responses[d, 0] = last, np.eye(size, size * lags), np.eye(size)
        for t in range(horizon):
            paths[d, t], responses[d, t + 1] = state @ b[:-1] + b[-1] + shocks[t], pushes @ b[:-1]
            state = np.concatenate([paths[d, t], state[:-size]])
            pushes = np.hstack([responses[d, t + 1], pushes[:, :-size]])
    return coefficients, sigma, paths, responses
