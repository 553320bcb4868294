"""A model's priors, described for its author."""

from bsem_pymc.analysis.reporting.description import Section
from bsem_pymc.errors import listed
from bsem_pymc.priors.default.signs import signs_at
from bsem_pymc.priors.identifying import identifying
from bsem_pymc.priors.prior import open_coefficients
from bsem_pymc.specification import Specification


def _default_rows(spec: Specification) -> list[tuple[str, str]]:
    prior, labels = spec.prior, spec.layout.labels
    if prior.fallback:
        return [(f"In place of the reference prior, since {prior.fallback}.", "")]
    if prior.reference is None:
        return []
    line = "The reference prior is uniform over the reduced forms that the equations allow."
    return [(line, "")] + [
        (
            f"It learns the strength of the {found.instruments:.3g} instrument(s) in "
            f"{listed(labels[g] for g in found.equations)} from the data.",
            "",
        )
        for found in prior.reference.instrument_sets
    ]


def _minnesota_rows(spec: Specification) -> list[tuple[str, str]]:
    prior = spec.prior.minnesota
    if not spec.is_shrunk:
        return []
    slopes = ", ".join(f"{name} {slope:.2f}" for name, slope in prior.persistence.items())
    learned = {auxiliary.name for auxiliary in spec.auxiliaries}
    first, *others = (
        (name, "a learned tightness" if name in learned else f"tightness {value:g}")
        for name, value in prior.tightnesses.items()
    )
    return [
        (f"{len(prior.coefficients)} lags", f"Minnesota, with {first[1]}"),
        *((name.replace("_", " "), f"dummy rows, with {text}") for name, text in others),
        ("persistence", f"about which they shrink: {slopes}"),
    ]


def _coefficient_rows(spec: Specification) -> list[tuple[str, str]]:
    prior, coefficients = spec.prior, spec.coefficients
    flat = set(open_coefficients(len(coefficients), prior.marginals, spec.tied))
    unstated = "flat" if prior.reference is None else "reference"
    texts = [unstated if k in flat else "set by the restrictions" for k in range(len(coefficients))]
    for k in identifying(spec, prior):
        texts[k] = "uniform, within the restrictions"
    stated = {m.about: m for m in prior.stated if m.about is not None}
    for k, marginal in stated.items():
        texts[k] = f"through {marginal.name}" if marginal.is_derived else marginal.dist.text
    defaults = {m.about: m for m in prior.marginals if m.is_default and m.about is not None}
    for k, marginal in defaults.items():
        if k in stated:
            texts[k] += f", times {marginal.dist.text} since that is narrower"
        else:
            texts[k] = "reference, times " * (prior.reference is not None) + marginal.dist.text
    rows, shrunk = [], set(prior.minnesota.coefficients)
    for name, members in zip(coefficients.place_names, coefficients.index.T.tolist(), strict=True):
        members = [k for k in dict.fromkeys(members) if k not in shrunk]
        if len(members) > 1 and len({texts[k] for k in members}) == 1:
            rows.append((name, f"{texts[members[0]]}, in each group"))
        else:
            rows += [(coefficients.names[k], texts[k]) for k in members]
    return rows


def _derived_rows(spec: Specification) -> list[tuple[str, str]]:
    def role(k: int | None) -> str:
        if k is None:
            return "beside its coefficients' priors"
        return f"in place of {spec.coefficients.names[k]}'s"

    derived = [marginal for marginal in spec.prior.marginals if marginal.is_derived]
    return [
        (marginal.name, f"{marginal.dist.text}, {role(marginal.about)}") for marginal in derived
    ]


def _sigma_text(spec: Specification) -> str:
    units = [spec.layout.labels[g] for g in spec.prior.covariance.unit_variances]
    if len(units) == spec.size and (spec.is_diagonal or spec.size == 1):
        return "fixed at 1"
    scaled = f", and then scaled to give {listed(units)} variance 1" if units else ""
    if spec.prior.covariance.tilts:
        scaled += "; times a factor by which wide priors favour no correlation"
    return _plain_sigma_text(spec) + scaled


def _plain_sigma_text(spec: Specification) -> str:
    prior = spec.prior.covariance
    if spec.is_diagonal:
        return f"diagonal; {prior.text if prior.is_proper else 'diffuse: 1 / variance, for each'}"
    return prior.text if prior.is_proper else f"diffuse: |Sigma|^-{(spec.size + 1) / 2:g}"


def _gamma_rows(spec: Specification) -> list[tuple[str, str]]:
    prior, rows = spec.prior, []
    if prior.signs is not None:
        sign = {(1.0,): "positive", (-1.0,): "negative"}.get(tuple(set(prior.signs)), "its sign")
        near = (
            "as at" if (signs_at(spec, spec.estimate) == prior.signs).all() else "as it is close to"
        )
        why = f", {near} the 2SLS estimate" * spec.identification.by_instruments
        rows.append(("det(Gamma)", f"kept {sign}{why} (keep_sign=False lifts this)"))
    if prior.df_correction and prior.default == "weak":
        rows.append(
            ("group effects", f"a factor |det(Gamma)|^-{prior.df_correction:.4g}, as if swept out")
        )
    elif prior.df_correction:
        text = f"a factor |det(Gamma)|^-{prior.df_correction:.4g}, "
        if fewer := dict.fromkeys(marginal.name for marginal in prior.sums_of_squares):
            text += f"and one in the residuals of {listed(fewer)}, so that they favour no slope"
        else:
            text += "which makes them flat in the reduced form"
        rows.append(("flat priors", text))
    return rows


def describe_priors(spec: Specification) -> Section:
    prior, parts = spec.prior, (_default_rows, _coefficient_rows, _minnesota_rows, _derived_rows)
    rows = [row for part in parts for row in part(spec)] + list(spec.auxiliary.describe())
    rows += [("Sigma", _sigma_text(spec)), *_gamma_rows(spec)]
    scope = " for coefficients" * (prior.default == "weak" and not prior.covariance.is_proper)
    return Section(f"Priors (default: {prior.default}{scope})", rows)
