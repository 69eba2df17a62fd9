"""Sums, mixtures, differences and systems of independent lives. Each result is again a phase-type law.

A law or a fit may stand for a part: it is approximated with the default tolerance first.
"""

import functools
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import TypeVar

import jax
import numpy as np
from jaxtyping import Float

from ..arrays import Numbers
from ..data.packing import round_up
from ..data.table import as_array, evolve
from ..errors import InputError, check_count, check_limit
from ..kernels.windows import binomial_mean, negative_binomial_mean
from ..models.base.precision import precise
from .phase_type import Part, PhaseType

Survival = Float[np.ndarray, "stages"]  # P(L > n); the last value holds from there on
Paths = frozenset[frozenset[int]]
S = TypeVar("S")  # what is left of a system
ADVICE = "Approximate the parts with a looser tolerance."

_binomial_mean, _negative_binomial_mean = precise(binomial_mean), precise(negative_binomial_mean)


def _parts(laws: Iterable[Part]) -> list[PhaseType]:
    laws = list(laws)
    if not laws:
        raise InputError("give at least one law")
    converted: dict[int, PhaseType] = {}
    for law in laws:
        if id(law) not in converted:
            converted[id(law)] = jax.tree.map(np.asarray, PhaseType.approximate(law))
    return [converted[id(law)] for law in laws]


def _result(rate: float, survival: Survival, parts: list[PhaseType]) -> PhaseType:
    return PhaseType.from_survival(rate, survival, sum(p.error for p in parts), min(p.known_until for p in parts))


def _horizon(part: PhaseType) -> float:
    """An age by which the law has stopped changing."""
    count = len(np.trim_zeros(part.stages, "b"))
    return (count + 8 * count**0.5 + 40) / float(part.rate)


def _length(rate: float, horizon: float) -> int:
    count = rate * horizon + 8 * (rate * horizon) ** 0.5 + 40
    check_limit("stages", count, ADVICE)
    return round_up(int(count))


def _merge(first: Survival, second: Survival, share: float, length: int) -> Survival:
    """P(L > n) for the minimum of two lives: E first[K] · second[n - K], with K ~ Binomial(n, share).

    `share` is the first one's part of the sum of the two rates.
    """
    tables = [np.pad(each, (0, round_up(max(len(each), 64)) - len(each)), mode="edge") for each in (first, second)]
    return np.asarray(_binomial_mean(*tables, np.arange(float(length)), share))


def _merge_cost(share: float, length: int) -> float:
    return length * (11 * (length * share * (1 - share)) ** 0.5 + 44)


def _at_rate(part: PhaseType, rate: float) -> Survival:
    """A stage is a geometric number of stages of any higher rate."""
    if rate == part.rate:
        return part.survival_table()
    length = _length(rate, _horizon(part))
    check_limit("terms in one operation", _merge_cost(part.rate / rate, length), ADVICE)
    return _merge(part.survival_table(), np.ones(1), part.rate / rate, length)


def standby(*laws: Part) -> PhaseType:
    """The sum of the lives: each cold spare takes over when the one before it fails.

    Args:
        *laws: The parts: laws, fits or life data.

    Returns:
        Its phase-type law.
    """
    from scipy import signal

    parts = _parts(laws)
    rate = max(float(part.rate) for part in parts)
    check_limit("stages", rate * sum(map(_horizon, parts)), ADVICE)
    stages = functools.reduce(signal.convolve, (-np.diff(_at_rate(part, rate), prepend=1.0) for part in parts))
    missing = 1 - np.prod([1 - part.missing for part in parts])
    return _result(rate, np.append(np.cumsum(stages[:0:-1])[::-1], 0.0) + missing, parts)


def mixture(laws: Sequence[Part], weights: Numbers) -> PhaseType:
    """A life that follows `laws[i]` with probability `weights[i]`.

    Args:
        laws: The parts: laws, fits or life data.
        weights: Probabilities that sum to 1.

    Returns:
        Its phase-type law.
    """
    weights = as_array("weights", weights)
    if weights.shape != (len(laws),) or not np.all(weights >= 0) or abs(weights.sum() - 1) > 1e-9:
        raise InputError(f"weights must be {len(laws)} probabilities that sum to 1; got {weights.tolist()}")
    parts = _parts(laws)
    rate = max(float(part.rate) for part in parts)
    tables = [_at_rate(part, rate) for part in parts]
    length = max(map(len, tables))
    mixed = _result(rate, weights @ [np.pad(each, (0, length - len(each)), mode="edge") for each in tables], parts)
    return evolve(mixed, error=weights @ [part.error for part in parts])


def _system(parts: list[PhaseType], horizon: float, root: S, branch: Callable[[int, S, bool], S | bool]) -> PhaseType:
    """Pivot on each part in turn: R = R_i · R(i works) + (1 - R_i) · R(i has failed).

    `branch(i, state, works)` gives the state of what is left, or True or False once that is settled.
    """
    check_limit("components", len(parts))
    rates = np.cumsum([float(part.rate) for part in parts][::-1])[::-1]
    levels = [{root}]
    for i in range(len(parts)):
        left = {branch(i, state, works) for state in levels[-1] for works in (True, False)}
        levels.append({state for state in left if not isinstance(state, bool)})
    lengths = [_length(rate, horizon) for rate in rates]
    work = sum(len(levels[i]) * _merge_cost(p.rate / rates[i], lengths[i]) for i, p in enumerate(parts[:-1]))
    check_limit("terms in one operation", work, ADVICE)

    tables: dict[S, Survival] = {}
    for i in reversed(range(len(parts))):
        alive, later, tables = parts[i].survival_table(), tables, {}
        for state in levels[i]:
            table = np.zeros(1)
            for works, own in ((True, alive), (False, 1 - alive)):
                rest = branch(i, state, works)
                if rest is False:
                    continue
                if i < len(parts) - 1:
                    own = _merge(own, np.ones(1) if rest is True else later[rest], parts[i].rate / rates[i], lengths[i])
                table = table + own
            tables[state] = table
    return _result(rates[0], tables[root], parts)


def _horizons(parts: list[PhaseType]) -> list[float]:
    """A part with mass beyond the data may outlast any of the others."""
    return [max(map(_horizon, parts)) if part.missing else _horizon(part) for part in parts]


def k_out_of_n(k: int, *laws: Part) -> PhaseType:
    """A system that works while at least `k` of its parts do.

    Args:
        k: How many must work.
        *laws: The parts: laws, fits or life data.

    Returns:
        Its phase-type law.
    """
    check_count("k", k)
    if k > len(laws):
        raise InputError(f"k is {k}, but there are only {len(laws)} parts")
    parts = _parts(laws)

    def branch(i: int, needed: tuple[int], works: bool) -> tuple[int] | bool:
        left = needed[0] - works
        return True if left == 0 else False if left > len(parts) - 1 - i else (left,)

    return _system(parts, sorted(_horizons(parts))[-k], (k,), branch)


def series(*laws: Part) -> PhaseType:
    """The shortest of the lives.

    Args:
        *laws: The parts: laws, fits or life data.

    Returns:
        Its phase-type law.
    """
    return k_out_of_n(max(len(laws), 1), *laws)


def parallel(*laws: Part) -> PhaseType:
    """The longest of the lives.

    Args:
        *laws: The parts: laws, fits or life data.

    Returns:
        Its phase-type law.
    """
    return k_out_of_n(1, *laws)


def coherent_system(laws: Sequence[Part], path_sets: Iterable[Iterable[int]]) -> PhaseType:
    """A system that works while every part of some path set does. Parts are numbered from 0 in the order of `laws`.

    Args:
        laws: The parts: laws, fits or life data.
        path_sets: Sets of part numbers.

    Returns:
        Its phase-type law.
    """
    paths: Paths = frozenset(map(frozenset, path_sets))
    if not paths or not all(path and path <= set(range(len(laws))) for path in paths):
        raise InputError(f"path_sets must be non-empty sets of part numbers from 0 to {len(laws) - 1}")
    parts = _parts(laws)

    def branch(i: int, paths: Paths, works: bool) -> Paths | bool:
        left = {path - {i} for path in paths if works or i not in path}
        minimal = frozenset(path for path in left if not any(other < path for other in left))
        return True if frozenset() in left else minimal or False

    horizons = _horizons(parts)
    return _system(parts, max(min(horizons[i] for i in path) for path in paths), paths, branch)


def _excess(x: PhaseType, y: PhaseType) -> PhaseType:
    """max(X - Y, 0) is the stages of X that are left when Y ends."""
    from scipy import signal

    share = float(x.rate / (x.rate + y.rate))
    count = len(x.stages)
    check_limit("terms in one operation", count * (11 * (count * (1 - share)) ** 0.5 + 44) / share, ADVICE)
    # Exactly k stages of X end during Y if Y's last stage falls between X's k-th and the next.
    during = _negative_binomial_mean(y.stages[1:], np.arange(1.0, count + 1), share) * (1 - share) / share
    during[0] += y.stages[0]
    return _result(x.rate, signal.correlate(x.survival_table(), during)[count - 1 :], [x, y])


def _by_sign(t: Numbers, positive: Callable[..., Numbers], negative: Callable[..., Numbers]) -> np.ndarray:
    t = np.asarray(t, float)
    return np.where(t >= 0, positive(t), negative(-t))[()]


@dataclass(frozen=True)
class Difference:
    """The two-sided law of X - Y."""

    positive_part: PhaseType  # max(X - Y, 0)
    negative_part: PhaseType  # max(Y - X, 0)

    @property
    def probability_positive(self) -> float:
        """P(X > Y)."""
        return float(1 - self.positive_part.stages[0])

    def cdf(self, t: Numbers) -> Float[np.ndarray, "*times"]:
        """The lower tail.

        Args:
            t: Values of X - Y.

        Returns:
            Its value at each.
        """
        return _by_sign(t, self.positive_part.cdf, self.negative_part.sf)

    def sf(self, t: Numbers) -> Float[np.ndarray, "*times"]:
        """The upper tail.

        Args:
            t: Values of X - Y.

        Returns:
            Its value at each.
        """
        return _by_sign(t, self.positive_part.sf, self.negative_part.cdf)

    def pdf(self, t: Numbers) -> Float[np.ndarray, "*times"]:
        """The density.

        Args:
            t: Values of X - Y.

        Returns:
            Its value at each.
        """
        return _by_sign(t, self.positive_part.pdf, self.negative_part.pdf)

    def mean(self) -> float:
        """Returns the mean of X - Y."""
        return self.positive_part.mean() - self.negative_part.mean()

    def variance(self) -> float:
        """Returns the variance of X - Y."""
        return self.positive_part.moment(2) + self.negative_part.moment(2) - self.mean() ** 2


def difference(x: Part, y: Part) -> Difference:
    """X - Y, as of a strength and a stress, or a life and the wait for its spare.

    Args:
        x: A law, a fit or life data.
        y: Another.

    Returns:
        Its two-sided law.
    """
    x, y = _parts([x, y])
    for part in (x, y):
        part.require_whole("difference")
    return Difference(_excess(x, y), _excess(y, x))
