"""Small published data sets, each with its source."""

from importlib.resources import files

import pandas as pd

from bsem_pymc.errors import ModelError, suggest

__all__ = ["describe", "load", "names"]

_SOURCES = {
    "berndt_wood": (
        "Cost shares and input prices in US manufacturing, 1947-71. Berndt and Wood (1975). "
        "There is no output, so only share equations can be fitted. Shares sum to 1 ± 0.0002."
    ),
    "budget_uk": (
        "Budget shares of 1,519 households with one child or two, UK Family Expenditure Survey "
        "1980-82. Blundell, Duncan and Pendakur (1998), Journal of Applied Econometrics 13. "
        "Expenditure is share × totexp."
    ),
    "grunfeld": (
        "Investment of 11 US firms, 1935-54, one row per firm and year. Grunfeld (1958), as "
        "corrected by Kleiber and Zeileis."
    ),
    "grunfeld_wide": (
        "Grunfeld's (1958) data, as corrected by Kleiber and Zeileis, with one row per year and "
        "columns for each firm: invest_ge is General Electric's and invest_wh Westinghouse's."
    ),
    "haavelmo": (
        "US consumption, income and investment, 1922-41, in deflated dollars per capita. "
        "Haavelmo (1947), JASA 42, from two independent secondary copies."
    ),
    "johnston": (
        "UK national accounts, 1948-58, meant to be those of Johnston (1963), Econometric "
        "Methods, p. 269. A language model recalled these numbers, and they have not been checked "
        "against the book. They give Kloek and van Dijk's FIML estimates to every printed digit, "
        "but not the 2SLS long-term multiplier that they quote (23.3 against 28.33)."
    ),
    "klein": (
        "The US economy, 1920-41, in billions of 1934 dollars. Klein (1950). Capital is at the "
        "end of the year. The identities hold exactly."
    ),
    "kmenta": (
        "Supply of and demand for food. Kmenta (1986), Elements of Econometrics. Kmenta "
        "simulated consumption and price."
    ),
    "mroz": (
        "Work and wages of 753 married women, PSID 1975. Mroz (1987), Econometrica 55. lwage is "
        "missing where inlf is 0."
    ),
    "rice_farms": (
        "171 Indonesian rice farms over 6 seasons. Feng and Horrace (2012), Journal of Applied "
        "Econometrics 27. Cost and shares are computed over four inputs, land excluded; season "
        "is a row's order within its farm. Some phosphate shares are zero."
    ),
    "us_inflation": (
        "US consumer prices and year-on-year inflation in percent, 1959Q1-2009Q3. Bureau of "
        "Labor Statistics through FRED; public domain. Not the series of Blake's notes."
    ),
    "us_macro": (
        "The US economy, 1959Q1-2009Q3. BEA, BLS and Federal Reserve series through FRED, as "
        "compiled by Skipper Seabold for statsmodels; public domain. Amounts are billions of "
        "chained 2005 dollars. Spending is federal only, so GDP has a remainder."
    ),
}
_FIRMS = {
    "American Steel": "as",
    "Atlantic Refining": "ar",
    "Chrysler": "ch",
    "Diamond Match": "dm",
    "General Electric": "ge",
    "General Motors": "gm",
    "Goodyear": "gy",
    "IBM": "ibm",
    "US Steel": "us",
    "Union Oil": "uo",
    "Westinghouse": "wh",
}


def names() -> list[str]:
    """Return the names that `load` accepts."""
    return list(_SOURCES)


def describe(name: str) -> str:
    """Return what a data set holds and where it comes from."""
    if name not in _SOURCES:
        raise ModelError(f"There is no data set '{name}'. {suggest(name, _SOURCES)}")
    return _SOURCES[name]


def load(name: str) -> pd.DataFrame:
    """Return a fresh copy of a bundled data set, with its credit in ``attrs["source"]``.

    Examples
    --------
    >>> import bsem_pymc as bs
    >>> bs.datasets.load("klein").shape
    (22, 12)
    """
    source = describe(name)
    with files(__name__).joinpath(f"{name.removesuffix('_wide')}.csv").open("rb") as file:
        data = pd.read_csv(file)
    if name == "grunfeld_wide":
        data = data.pivot(index="year", columns="firm")
        data.columns = [f"{variable}_{_FIRMS[firm]}" for variable, firm in data.columns]
        data = data.reset_index()
    data.attrs["source"] = source
    return data
