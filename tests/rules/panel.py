"""A small simulated panel with unequal firms, a trend, and an endogenous regressor."""

import numpy as np
import pandas as pd

QUICK = {"draws": 400, "chains": 2, "random_seed": 1, "progressbar": False}


def panel(seed=0, firms=12, years=9):
    rng = np.random.default_rng(seed)
    firm, year = np.divmod(np.arange(firms * years), years)
    effect, (z, w, u, v) = rng.normal(size=firms)[firm], rng.normal(size=(4, len(firm)))
    x = 2 * z + 0.5 * w + effect + year / 5 + v
    data = pd.DataFrame({"firm": [f"f{k:02}" for k in firm], "year": 2000 + year})
    data = data.assign(x=x, z=z, w=w, y=30 + x - w + effect + u + v / 2, size=np.exp(w / 3))
    return data[year >= firm % 3].reset_index(drop=True)


def at_estimate(model, name):
    """A posterior of one draw, which is a classical estimate, so that nothing is left to chance."""
    draws = model.fit(**QUICK)["posterior"].to_dataset().isel(chain=[0], draw=[0]).copy(deep=True)
    for parameter, value in model.estimate(name)["estimate"].items():
        equation, term = parameter.removesuffix("]").split("[", 1)
        draws[equation].loc[{f"{equation}_term": term}] = value
    return draws
