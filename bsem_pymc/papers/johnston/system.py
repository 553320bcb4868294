"""Johnston's model as a `System`."""

from bsem_pymc import datasets
from bsem_pymc.options import choose
from bsem_pymc.papers.johnston.model import PRIORS
from bsem_pymc.system import System


def system(prior: str = "uniform", *, stm_max: float = 100, ltm_max: float | None = None) -> System:
    """The same posterior as a `System`."""
    family, parameters = PRIORS[choose(prior, PRIORS, "prior")]
    names = [] if prior == "uniform" else ["C[Y]", "I[lag(I)]", "u"]
    bounds = [
        "0 < C[Y] < 1",
        "0 < I[Y] < 1",
        "0 < I[lag(I)] < 1",
        f"C[Y] + I[Y] < 1 - 1 / {stm_max}",
    ]
    return System(
        "C ~ Y \n I ~ Y + lag(I) \n Y = C + I + Z",
        datasets.load("johnston"),
        time="year",
        default_prior="diffuse",
        derived={
            "u": "I[Y] / (1 - I[lag(I)])",
            "STM": "1 / (1 - C[Y] - I[Y])",
            "LTM": "1 / (1 - C[Y] - u)",
        },
        priors={name: f"{family}{values}" for name, values in zip(names, parameters, strict=False)},
        restrictions=bounds + ([] if ltm_max is None else [f"C[Y] + u < 1 - 1 / {ltm_max}"]),
    )
