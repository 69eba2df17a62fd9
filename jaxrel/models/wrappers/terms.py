"""The terms of a regression as users write them, such as "arrhenius(celsius)" or "site:duty". Nothing is evaluated."""

import contextlib
import itertools
import operator
import re
from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from ...data.spells import CALENDAR
from ...data.table import library_of, plain_name
from ...errors import InputError

Values = Float[np.ndarray, "*rows"]
PER_VOLT = 11605.0  # kelvins in an electronvolt, as the field rounds it; so a coefficient is an energy in eV
THERMAL, LOGGED, OF_CALENDAR = ("arrhenius", "eyring"), ("log", "inverse_power"), ("season", "trend")
STRESSES = (*THERMAL, "inverse_power")
FUNCTIONS = (*LOGGED, *THERMAL, "factor", *OF_CALENDAR)
COMPARISONS = {
    ">=": operator.ge,
    "<=": operator.le,
    "==": operator.eq,
    "!=": operator.ne,
    ">": operator.gt,
    "<": operator.lt,
}
SCALES = {"celsius": (273.15, 1.0), "kelvin": (0.0, 1.0), "fahrenheit": (459.67, 5 / 9)}  # a shift, and then a factor
MOST_HARMONICS = 4


class Variable(NamedTuple):
    """One column, and what is done to it."""

    text: str
    column: str
    function: str = ""  # one of `FUNCTIONS` or `COMPARISONS`
    argument: str = ""  # a reference level, a scale of temperature, a threshold, or a number of harmonics

    def kelvins(self, values: Values) -> Values:
        shift, factor = SCALES[self.argument]
        return (values + shift) * factor

    def impossible(self, values: Values) -> tuple[Bool[np.ndarray, "*rows"], str]:
        """The values that it cannot take, and why."""
        if self.function in THERMAL:
            return self.kelvins(values) <= 0, f"is at or below absolute zero, as a temperature in {self.argument}"
        if self.function in LOGGED:
            return values <= 0, f"is not positive, which {self.text} needs"
        return np.isinf(values), "must hold finite numbers"

    def undone(self, value: float) -> float:
        """The column's own value, for a temperature or a logarithm."""
        if self.function in THERMAL:
            shift, factor = SCALES[self.argument]
            return PER_VOLT / value / factor - shift
        return float(np.exp(value))

    def waves(self) -> tuple[str, ...]:
        harmonics = ("season" if n == 1 else f"{n} season" for n in range(1, int(self.argument) + 1))
        return tuple(f"{wave}({each})" for each in harmonics for wave in ("cos", "sin"))

    def of(self, values: Values, wave: str | None = None) -> Values:
        xp = library_of(values)
        if self.function in THERMAL:
            return PER_VOLT / self.kelvins(values)
        if self.function in LOGGED:
            return xp.log(values)
        if self.function in COMPARISONS:
            return xp.where(xp.isnan(values), np.nan, 1.0 * COMPARISONS[self.function](values, float(self.argument)))
        if self.function == "season":
            harmonic, sine = divmod(self.waves().index(wave), 2)
            return (xp.sin if sine else xp.cos)(2 * np.pi * (harmonic + 1) * values)
        return values + 1970 if self.function == "trend" else values


Term = tuple[Variable, ...]  # their product


def split_outside_brackets(text: str, mark: str) -> list[str]:
    depths = itertools.accumulate((each == "(") - (each == ")") for each in text)
    cuts = [n for n, (each, depth) in enumerate(zip(text, depths, strict=True)) if each == mark and depth <= 0]
    return [text[start + 1 : stop].strip() for start, stop in itertools.pairwise([-1, *cuts, len(text)])]


def _scale_of(text: str, column: str, given: str) -> str:
    words = plain_name(given or column).split()
    for scale in SCALES:
        if {scale, f"{scale}s", f"deg{scale[0]}"} & set(words) or (words[-1:] == [scale[0]]):
            return scale
    if given:
        raise InputError(f"{text}: the scale must be {', '.join(SCALES)}, not {given!r}")
    return "celsius"


def _call(text: str, function: str, inside: str, is_column: Callable[[str], bool]) -> Variable:
    if function in OF_CALENDAR:
        allowed = ["", *map(str, range(1, MOST_HARMONICS + 1))] if function == "season" else [""]
        if inside not in allowed:
            takes = f"a number of harmonics up to {MOST_HARMONICS}" if function == "season" else "nothing"
            raise InputError(f"{text}: {function}() takes {takes}; the dates are those of the data")
        return Variable(text, CALENDAR, function, inside or "1")
    column, *rest = [inside] if is_column(inside) else split_outside_brackets(inside, ",")
    argument = re.sub(r"^(?:reference|ref|scale)\s*=\s*", "", ", ".join(rest)).strip("'\"")
    if not column or (argument and function in LOGGED):
        raise InputError(f"{text}: {function}() takes one column")
    return Variable(text, column, function, _scale_of(text, column, argument) if function in THERMAL else argument)


def _variable(text: str, is_column: Callable[[str], bool]) -> Variable:
    if is_column(text):
        return Variable(text, text)
    if (call := re.fullmatch(r"(\w+)\((.*)\)", text, re.DOTALL)) and call[1].lower() in FUNCTIONS:
        return _call(text, call[1].lower(), call[2].strip(), is_column)
    if call:
        raise InputError(f"there is no column {text!r}, and no function {call[1]!r}; there are {', '.join(FUNCTIONS)}")
    if text[:1] + text[-1:] == "()":
        return _variable(text[1:-1].strip(), is_column)
    if test := re.fullmatch(rf"(.+?)\s*({'|'.join(COMPARISONS)})\s*([-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)", text):
        return Variable(f"{test[1]}{test[2]}{test[3]}", test[1], test[2], test[3])
    return Variable(text, text)


def parse(covariates: Iterable[str], is_column: Callable[[str], bool]) -> tuple[Term, ...]:
    """What names a column is that column, whatever it looks like. "a*b" stands for "a", "b" and "a:b"."""

    def parts(text: str, mark: str) -> list[str]:
        return [text] if is_column(text) else split_outside_brackets(text, mark)

    terms: list[Term] = []
    for text in covariates:
        crossed = [tuple(_variable(each, is_column) for each in parts(part, ":")) for part in parts(text, "*")]
        if len(crossed) > 4:
            raise InputError(f"{text}: at most four terms can be crossed")
        for size in range(1, len(crossed) + 1):
            products = (sum(each, ()) for each in itertools.combinations(crossed, size))
            terms += [each for each in products if len(crossed) == 1 or each not in terms]
    return tuple(terms)


def columns_in(covariates: Iterable[str]) -> tuple[str, ...]:
    """All the names that these terms may ask of the data."""
    names = list(covariates)
    with contextlib.suppress(InputError):  # it may yet be the name of a column
        names += [each.column for term in parse(names, lambda _: False) for each in term]
    return tuple(name for name in dict.fromkeys(names) if name != CALENDAR)
