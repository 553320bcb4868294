"""The parameters besides the coefficients and Σ, on which users may state priors too."""

from typing import NamedTuple

from bsem_pymc.structure.coefficients import Coefficients
from bsem_pymc.structure.columns.layout import Layout


class Extra(NamedTuple):
    name: str
    kind: str  # "ar", "nu" or "sd"
    equation: int | None


def list_extras(layout: Layout, is_student: bool, pooled: Coefficients | None) -> list[Extra]:
    """Autoregressive coefficients, the degrees of freedom, and the population's spreads."""
    extras = [
        Extra(f"{equation.label}[ar({lag})]", "ar", g)
        for g, equation in enumerate(layout.equations)
        for lag in equation.ar
    ]
    extras += [Extra("nu", "nu", None)] * is_student
    if pooled is not None:
        for p in pooled.varies.nonzero()[0]:
            extras.append(
                Extra(f"population_sd[{pooled.place_names[p]}]", "sd", pooled.equation[p])
            )
    return extras
