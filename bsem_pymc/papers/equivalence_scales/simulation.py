"""Simulated households at the size of Griffiths and Valenzuela's (2004) sample."""

import numpy as np
import pandas as pd
import xarray as xr

from bsem_pymc.options import Seed, generator

_SIZES = {
    "(1,0)": 1372,
    "(1,1)": 132,
    "(1,2)": 103,
    "(1,3)": 42,
    "(2,0)": 2074,
    "(2,1)": 532,
    "(2,2)": 889,
    "(2,3)": 388,
}
# For each good: the reference household's subsistence spending and the marginal propensity, both
# invented; and the commodity scales by type, which are the posterior means of their Table 1.
_GOODS = {
    "housing": (60, 0.05, [0.823, 1.026, 1.148, 1.280, 1, 1.488, 1.516, 1.650]),
    "fuel": (12, 0.005, [0.673, 0.920, 1.063, 1.110, 1, 1.216, 1.343, 1.439]),
    "food": (75, 0.05, [0.530, 0.727, 0.944, 1.059, 1, 1.236, 1.423, 1.575]),
    "alcohol": (20, 0.02, [0.573, 0.464, 0.388, 0.345, 1, 0.949, 0.864, 0.763]),
    "clothing": (18, 0.03, [0.534, 0.910, 0.921, 1.410, 1, 1.280, 1.402, 1.647]),
    "furnishings": (45, 0.06, [0.548, 0.664, 0.773, 0.814, 1, 1.451, 1.152, 1.325]),
    "medical": (18, 0.015, [0.538, 0.468, 0.676, 0.507, 1, 1.261, 1.280, 1.313]),
    "transport": (55, 0.07, [0.525, 0.571, 0.623, 0.781, 1, 1.018, 1.192, 1.366]),
    "recreation": (42, 0.07, [0.538, 0.576, 0.513, 0.827, 1, 1.029, 1.285, 1.369]),
    "personal": (8, 0.008, [0.542, 0.781, 0.972, 0.734, 1, 1.194, 1.291, 1.176]),
    "others": (22, 0.04, [0.567, 1.024, 0.890, 0.809, 1, 1.397, 1.794, 2.083]),
}


def simulate(*, random_seed: Seed = None) -> tuple[pd.DataFrame, xr.Dataset]:
    """Simulated data at the document's size, and the true ``theta`` and ``eta``.

    There are 5,532 households of 8 types, labelled (adults,children), and 11 goods.
    """
    rng = generator(random_seed)
    base, eta, commodity = map(np.array, zip(*_GOODS.values(), strict=True))
    subsistence = commodity.T * base
    total = subsistence.sum(axis=1)
    theta = subsistence - np.outer(total, eta)
    kind = np.repeat(np.arange(len(_SIZES)), list(_SIZES.values()))
    income = total[kind] * rng.lognormal(0.4, 0.5, len(kind))
    noise = np.sqrt(0.8) * rng.standard_normal((len(kind), len(base))) + np.sqrt(
        0.2
    ) * rng.standard_normal((len(kind), 1))
    data = pd.DataFrame(
        theta[kind] + np.outer(income, eta) + 0.6 * subsistence[kind] * noise, columns=list(_GOODS)
    )
    data = data.assign(income=income, type=np.array(list(_SIZES))[kind])
    data.attrs["source"] = "simulated"
    dims = ("household", "good")
    truth = {"theta": (dims, theta), "eta": ("good", eta), "commodity": (dims, commodity.T)}
    return data, xr.Dataset(truth, {"household": list(_SIZES), "good": list(_GOODS)})
