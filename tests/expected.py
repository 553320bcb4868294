"""Right values that several test files use, from quadrature or from long independent runs."""

METHODS = ["gibbs", "collapsed", "importance"]


HAAVELMO = {
    "consumption[income]": "0.64959 (0.05148)",
    "consumption[Intercept]": "123.880 (24.960)",
    "Sigma[consumption, consumption]": "97.82",
}


JOHNSTON = {  # β₁, β₂, γ₂ and STM, by quadrature.
    "uniform": ["0.3378 (0.1211)", "0.0542 (0.0342)", "0.3678 (0.1468)", "1.757 (0.485)"],
    "normal": ["0.4353 (0.0722)", "0.0799 (0.0243)", "0.4062 (0.1169)", "2.133 (0.402)"],
    "beta": ["0.4267 (0.0723)", "0.0782 (0.0239)", "0.3953 (0.1252)", "2.087 (0.392)"],
}


GRUNFELD = {
    "ge[Intercept]": "-32.4 (33.4)",
    "ge[value_ge]": "0.0419 (0.0171)",
    "ge[capital_ge]": "0.1330 (0.0300)",
    "wh[Intercept]": "-1.89 (8.21)",
    "wh[value_wh]": "0.0605 (0.0163)",
    "wh[capital_wh]": "0.0490 (0.0631)",
}


def methods_for(model):
    return METHODS + ["metropolis"] * model._posterior.is_conjugate_sur


def johnston_values(prior):
    return dict(zip(["C[Y]", "I[Y]", "I[lag(I)]", "STM"], JOHNSTON[prior], strict=True))
