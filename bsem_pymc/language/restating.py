"""Other tools write instruments, effects and clusters in the formula. Here they are arguments."""

import re
from dataclasses import dataclass, field, replace

_STATA = r"(?:reg|regress|areg|xtreg|xtivreg|reghdfe|ivreghdfe|ivreg2?|ivregress\s+\w+)\s+"
_BRACKET = r"\[([^\[\]~]+)~([^\[\]]+)\]|(?<!\w)\(((?:[^()=<>!]|\(.*?\))+)=((?:[^()=]|\(.*?\))+)\)"
_RANDOM = r"(?<!\w)\(([^()|~]*)\|\|?([^()|~]+)\)"
_OUTSIDE = r"(?![^()]*\))"  # Of brackets.
_PANEL = {"EntityEffects": "<the column of units>", "TimeEffects": "<the column of periods>"}


@dataclass(frozen=True)
class _Model:
    left: str
    terms: list[str]
    endogenous: list[str] = field(default_factory=list)
    instruments: list[str] = field(default_factory=list)
    effects: list[str] = field(default_factory=list)
    clusters: list[str] = field(default_factory=list)

    def __str__(self) -> str:
        """fixest's ``a^b`` is an effect for each pair, and ``a[x]`` adds a slope for each level."""
        terms, absorb = [*self.endogenous, *self.terms], []
        for effect in self.effects:
            if found := re.fullmatch(r"(\w+)\[(\[?)(.+?)\]+", effect):
                absorb += [found[1]] * (not found[2])
                terms += [f"C({found[1]}):{x.strip()}" for x in found[3].split(",")]
            elif pair := re.fullmatch(r"(\w+)\s*[\^:]\s*(\w+)", effect):
                absorb.append(f"<a new column for each pair of {pair[1]} and {pair[2]}>")
            else:
                absorb.append(re.sub(r"^C\((\w+)\)$", r"\1", effect))
        given = {"endogenous": self.endogenous, "instruments": self.instruments, "absorb": absorb}
        arguments = " and ".join(f"{name}={_quoted(x)}" for name, x in given.items() if x)
        text = f"'{self.left.strip()} ~ {' + '.join(terms) or 1}'"
        text += f", with {arguments}." if arguments else "."
        if self.clusters:
            text += f" For clusters, use bootstrap(cluster=data[{self.clusters[0]!r}])."
        return text


def restated(line: str) -> str | None:
    """Advice for a line of Stata, lme4, linearmodels, AER, ivreg, fixest or lfe."""
    line, options = _without_command(line)
    left, tilde, right = line.partition("~")
    right = re.sub(r"(?<=[\w)\]\s])-\s*1\b" + _OUTSIDE, "+ 0", right)
    if not tilde:
        return None
    if random := re.findall(_RANDOM, right):
        return _pooled(left, _terms(re.sub(_RANDOM, "", right)), random)
    bars = re.split(r"\|" + _OUTSIDE, right)
    if len(bars) > 1:
        return _with_bars(left, bars)
    bracket = re.search(_BRACKET, right)
    terms = _terms(right.replace(bracket[0], "") if bracket else right)
    effects = [_PANEL[term] for term in terms if term in _PANEL]
    if not (bracket or effects or options is not None):
        return None
    effects += [_PANEL["EntityEffects"]] * bool(re.search(r"\bfe\b", options or ""))
    effects += _option("a|abs|absorb", options or "")
    terms = [term for term in terms if term not in _PANEL]
    terms += ["0"] * bool(re.search(r"\bnocons", options or ""))
    model = _Model(left, terms, effects=effects, clusters=_option("cl|cluster|vce", options or ""))
    if bracket:
        endogenous, instruments = (_terms(part) for part in bracket.groups() if part)
        model = replace(model, endogenous=endogenous, instruments=instruments)
    return f"Write {model}"


def _without_command(line: str) -> tuple[str, str | None]:
    """Stata's ``regress y x, options`` as ``y ~ x``, and its options if it is such a line."""
    line, *options = re.split("," + _OUTSIDE + r"(?![^\[]*\])", line, maxsplit=1)
    if "~" not in line and (found := re.match(_STATA + r"(\S+)(.*)", line)):
        return f"{found[1]} ~ {found[2]}", "".join(options)
    return line, options[0] if options and "|" not in line else None


def _option(names: str, options: str) -> list[str]:
    found = re.search(rf"\b(?:{names})\((.*)", options)
    words = re.split(r"\)" + _OUTSIDE + r"|\)\s", found[1])[0].split() if found else []
    return [word for word in words if word not in ("cl", "cluster", "r", "robust")]


def _pooled(left: str, terms: list[str], random: list[tuple[str, str]]) -> str:
    groups = list(dict.fromkeys(group.strip() for _, group in random))
    if len(groups) > 1 or not groups[0].isidentifier():
        return (
            "Coefficients are pooled over one column only, named in groups=. Give any other's "
            "effects in absorb=."
        )
    each = [_terms(part) for part, _ in random]
    slopes = list(dict.fromkeys(term for some in each for term in some if term != "0"))
    varying = ["Intercept"] * any("0" not in some for some in each) + slopes
    model = str(_Model(left, list(dict.fromkeys(terms + slopes))))[:-1]
    return (
        f'Write {model}, with groups="{groups[0]}" and varying={_quoted(varying)} and '
        'pooling="partial".'
    )


def _with_bars(left: str, bars: list[str]) -> str:
    first, second = _terms(bars[0]), _terms(bars[1])
    stages = [i for i, part in enumerate(bars) if "~" in part]
    if stages or len(bars) > 3 or "0" in map(str.strip, bars[1:]):  # fixest and lfe.
        model = _Model(left, first, clusters=_terms("".join(bars[3:4])))
        if stages:
            sides = re.sub(r"^\((.*)\)$", r"\1", bars[stages[0]].strip()).split("~", 1)
            endogenous, instruments = (_terms(side.replace("|", "+")) for side in sides)
            model = replace(model, endogenous=endogenous, instruments=instruments)
        effects = [] if 1 in stages else [term for term in second if term != "0"]
        return f"Write {replace(model, effects=effects)}"
    if len(bars) == 3:
        return f"Write {_Model(left, first, second, _terms(bars[2]))}"
    if bars[1].strip().startswith("."):  # AER: the regressors, with some taken out and some added.
        changes = re.findall(r"([-+])\s*((?:[^-+()]|\(.*?\))+)", bars[1])
        second = [term for term in first if ("-", term) not in [(s, t.strip()) for s, t in changes]]
        second += [term.strip() for sign, term in changes if sign == "+"]
    exogenous = [term for term in first if term in second or term == "0"]
    endogenous = [term for term in first if term not in exogenous]
    excluded = [term for term in second if term not in first and term != "0"]
    instrumented = _Model(left, exogenous, endogenous, excluded)
    absorbed = _Model(left, first, effects=second)
    if exogenous or any(re.search(r"\w\(", term) and term[:2] != "C(" for term in second):
        return f"Write {instrumented}"
    if len(excluded) < len(endogenous) or re.search(r"[\^\[]", bars[1]):
        return f"Write {absorbed}"
    return (
        f"If fixed effects follow the bar, as in fixest, write {absorbed} If instruments do, as in "
        f"AER, write {instrumented}"
    )


def _terms(text: str) -> list[str]:
    """The terms of a sum, or of a list with spaces between."""
    outline = re.sub(r"\([^()]*\)|\[[^\[\]]*\]", lambda found: "_" * len(found[0]), text)
    is_sum = re.search(r"\+|\s[*:^-]\s", outline)
    found = re.finditer(r"[^+]+" if is_sum else r"\S+", outline)
    parts = (text[part.start() : part.end()].strip() for part in found)
    return [part for part in parts if part not in ("", "1")]


def _quoted(terms: list[str]) -> str:
    return "[" + ", ".join(term if term[0] == "<" else f'"{term}"' for term in terms) + "]"
