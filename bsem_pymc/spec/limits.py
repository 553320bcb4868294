"""Limits on a model's size, set well above real use so that a slip is refused in seconds."""

import psutil

from bsem_pymc.errors import ModelError

# What is counted: the most allowed, and what to do about more.
LIMITS = {
    "equations": (200, "Split the system, or fit one block of it with instruments."),
    "terms": (2_000, "Drop terms or interactions, or use groups= in place of dummies."),
    "coefficients": (20_000, "Let fewer terms vary, or merge groups."),
    "coefficients for this method": (4_000, "Let fewer terms vary, or use method='gibbs'."),
    "groups": (5_000, "Merge groups, or check that the right column is named."),
    "categories": (500, "Merge categories, or use groups= and varying= in place of dummies."),
    "periods of lag": (400, "Use a shorter lag."),
    "levels of nesting": (150, "Simplify the expression."),
    "operations": (10_000, "Simplify the expression."),
}


def check_limit(what: str, count: float, where: str = "The model") -> None:
    """Refuse a count that is past its limit."""
    most, remedy = LIMITS[what]
    if count > most:
        raise ModelError(f"{where} has {count:,.0f} {what}; the limit is {most:,}. {remedy}")


def check_memory(numbers: float, what: str, remedy: str) -> None:
    """Refuse to start on something that needs more floats than the machine has room for."""
    needed = 8.0 * numbers
    if needed > 1e8 and needed > (free := psutil.virtual_memory().available):
        raise ModelError(
            f"{what} would need about {needed / 1e9:,.1f} GB of memory, and {free / 1e9:,.1f} GB "
            f"is free. {remedy}"
        )
