"""Generalised phase-type laws: a random number of exponential stages, all of one rate (Kim and Yoon)."""

import math
from typing import Any, Protocol

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from ..arrays import Numbers
from ..data import Lifetimes
from ..data.packing import round_up
from ..data.table import as_array, evolve, library_of
from ..errors import InputError, check_choice, check_limit
from ..kernels.roots import bisect
from ..kernels.windows import half_width, poisson_mean
from ..models.base.model import Model
from ..models.base.precision import as_key, precise, precise_with
from .distribution import Result, Times
from .nonparametric import EmpiricalLaw, kaplan_meier, kim_yoon

NEGLIGIBLE = 1e-9  # mass that may be missing, from rounding, without making the mean unknown
AFFORDABLE_STAGES = 200_000


class Survives(Protocol):
    """A law of this package or of SciPy."""

    def sf(self, t: Numbers, /) -> Numbers: ...


class HasModel(Protocol):
    """A fit."""

    @property
    def model(self) -> Model: ...


Part = Survives | Model | HasModel | Lifetimes | Numbers


class PhaseType(eqx.Module):
    """The sum of L exponential stages of one `rate`, where P(L = n) is `stages[n]`.

    If `stages` sums to less than 1, the rest lies beyond the data: the law is not normalised, and its mean is unknown.
    `error` is the distance from the law that it approximates (see `approximate`), added up through any algebra.
    """

    rate: float
    stages: Float[np.ndarray, "stages"]
    missing: float  # the mass beyond the last stage
    error: float
    known_until: float  # past this age the law rests on data that had ended

    def __init__(self, rate: float, stages: Numbers) -> None:
        rate, stages = as_array("rate", rate), as_array("stages", stages)
        if rate.ndim or not 0 < rate < np.inf:
            raise InputError(f"rate must be one positive number, not {rate}")
        if stages.ndim != 1 or not len(stages) or not np.all(stages >= 0) or stages.sum() > 1 + NEGLIGIBLE:
            raise InputError("stages must list the probabilities of 0, 1, 2, ... stages, which sum to at most 1")
        check_limit("stages", len(stages))
        # Trailing zeros round the length up, so that laws of similar size share compiled code.
        self.rate, self.stages = np.float64(rate), np.pad(stages, (0, round_up(max(len(stages) + 1, 64)) - len(stages)))
        self.missing = np.float64(0.0 if stages.sum() > 1 - 1e-12 else 1 - stages.sum())
        self.error, self.known_until = np.float64(0), np.float64(np.inf)

    @classmethod
    def from_survival(
        cls, rate: float, survival: np.ndarray, error: float = 0.0, known_until: float = np.inf
    ) -> "PhaseType":
        """Returns the law of this `rate`, `error` and `known_until` whose P(L > n) is `survival`."""
        survival = np.minimum.accumulate(np.clip(survival, 0.0, 1.0))
        missing = survival[-1] if survival[-1] > 1e-13 else 0.0
        survival = np.append(survival[survival > missing + 1e-15], missing)
        law = cls(rate, -np.diff(survival, prepend=1.0))
        return evolve(law, missing=np.float64(missing), error=np.float64(error), known_until=np.float64(known_until))

    @classmethod
    def approximate(
        cls,
        law: "Part",
        rate: float | None = None,
        *,
        tolerance: float | None = None,
        empirical: str = "kaplan-meier",
        tail: "Part | None" = None,
    ) -> "PhaseType":
        """The phase-type law with P(L <= n) = F(n / rate).

        Args:
            law: A law, a fit, `Lifetimes`, or an array of lives.
            rate: Of the stages. Without it, one is found that brings `error` under `tolerance`.
            tolerance: For a smooth law, the largest error in F (default 0.001). For data, whose F has jumps, the mean
                error in F up to the last observation (default 0.003).
            empirical: The estimate to which data are first reduced: "kaplan-meier" or the published "kim-yoon".
            tail: A law to continue that estimate, if it ends below 1.

        Returns:
            The law, with its `error`.
        """
        if isinstance(law, PhaseType) and rate is None and tolerance is None and tail is None:
            return law
        source = _Source(law, empirical, tail)
        if rate is not None:
            if tolerance is not None or not 0 < rate < np.inf:
                raise InputError(f"give a positive rate or a tolerance, not both; got {rate!r} and {tolerance!r}")
            return source.at_rate(rate, 1e-9)
        tolerance = (3e-3 if source.steps else 1e-3) if tolerance is None else tolerance
        if not 0 < tolerance < 1:
            raise InputError(f"tolerance must lie between 0 and 1, not {tolerance!r}")
        found, power = source.at_rate(100 / source.typical, tolerance / 100), 1.0
        while found.error > tolerance:
            # The error falls as a power of the rate, so a rate that is out of reach is refused before it is tried.
            wanted = found.rate * min(found.error / (0.9 * tolerance), 1e9) ** (1 / power)
            source.length(wanted, tolerance / 100)
            better = source.at_rate(min(wanted, 16 * found.rate), tolerance / 100)
            power = float(np.clip(np.log(found.error / better.error) / np.log(better.rate / found.rate), 0.1, 1.0))
            found = better
        return found

    def survival_table(self) -> Float[np.ndarray, "stages"]:
        """Returns P(L > n), summed from the far end so that small values keep their digits."""
        xp = library_of(self.stages)
        return xp.append(xp.cumsum(self.stages[:0:-1])[::-1], 0.0) + self.missing

    def _poisson_mean(self, table: Array | np.ndarray, t: Times) -> Result:
        """E table[N], where N ~ Poisson(rate · t) is the number of stages that end by age t."""
        mean = self.rate * jnp.asarray(t)
        return poisson_mean(jnp.asarray(table), mean.reshape(-1)).reshape(mean.shape)

    @precise
    def cdf(self, t: Times) -> Result:
        """The share failed.

        Args:
            t: Ages.

        Returns:
            The probability of failing by each age.
        """
        return jnp.where(jnp.less(t, 0), 0.0, jnp.minimum(self._poisson_mean(jnp.cumsum(self.stages), t), 1.0))

    @precise
    def sf(self, t: Times) -> Result:
        """Reliability.

        Args:
            t: Ages.

        Returns:
            The probability of lasting beyond each age.
        """
        return jnp.where(jnp.less(t, 0), 1.0, jnp.minimum(self._poisson_mean(self.survival_table(), t), 1.0))

    @precise
    def pdf(self, t: Times) -> Result:
        """The density, apart from any mass at zero.

        Args:
            t: Ages.

        Returns:
            f(t).
        """
        return jnp.where(jnp.less(t, 0), 0.0, self.rate * self._poisson_mean(self.stages[1:], t))

    def hazard(self, t: Times) -> Result:
        """The hazard.

        Args:
            t: Ages.

        Returns:
            f(t) / R(t); NaN where less than 1e-12 survives, because the law is not resolved that far out.
        """
        alive = self.sf(t)
        xp = library_of(alive)
        return xp.where(alive > 1e-12, self.pdf(t) / xp.maximum(alive, 1e-12), np.nan)[()]

    def cumulative_hazard(self, t: Times) -> Result:
        """The cumulative hazard.

        Args:
            t: Ages.

        Returns:
            -log R(t).
        """
        alive = self.sf(t)
        with np.errstate(divide="ignore"):
            return -library_of(alive).log(alive)

    @precise
    def quantile(self, p: Times) -> Result:
        """The inverse of `cdf`.

        Args:
            p: Shares.

        Returns:
            The ages; NaN for a share that lies beyond the data.
        """
        p = jnp.asarray(p, float)
        farthest = (len(self.stages) + 2 * half_width(len(self.stages))) / self.rate
        low = bisect(lambda log: self.cdf(farthest * jnp.exp(log)) < p, jnp.full_like(p, -64.0), 64, 52)
        age = jnp.where(p <= self.stages[0], 0.0, jnp.where(p == 1, jnp.inf, farthest * jnp.exp(low)))
        return jnp.where((p >= 0) & (p <= 1 - self.missing) & (age <= self.known_until), age, jnp.nan)

    def require_whole(self, what: str) -> None:
        """Refuse to give `what` if part of the law lies beyond the data."""
        beyond = max(self.missing, self.sf(self.known_until) if self.known_until < np.inf else 0.0)
        if beyond > NEGLIGIBLE:
            raise InputError(
                f"the {what} is unknown: {beyond:.3g} of the law lies beyond the data. Give the empirical law a tail= "
                "in PhaseType.approximate, or fit a family."
            )

    def moment(self, order: int) -> float:
        """A raw moment.

        Args:
            order: A whole number.

        Returns:
            E T**order.
        """
        self.require_whole("mean" if order == 1 else f"moment of order {order}")
        count = np.arange(len(self.stages))
        return float(np.sum(self.stages * math.prod(((count + k) / self.rate for k in range(order)), start=1.0)))

    def mean(self) -> float:
        """Returns the mean life."""
        return self.moment(1)

    def variance(self) -> float:
        """Returns the variance of a life."""
        return self.moment(2) - self.moment(1) ** 2

    def sample(self, key: Array | int, shape: int | tuple[int, ...] = ()) -> Float[Array, "..."]:
        """Draw lives.

        Args:
            key: A JAX key, or a whole number, which gives float64.
            shape: Of the sample.

        Returns:
            The lives; infinite for those that lie beyond the data.
        """
        return self._sample(key, (shape,) if isinstance(shape, int) else tuple(shape))

    @precise_with("shape")
    def _sample(self, key: Array, shape: tuple[int, ...]) -> Float[Array, "..."]:
        counts, lives = jax.random.split(as_key(key))
        count = jnp.searchsorted(-self.survival_table(), -jax.random.uniform(counts, shape), side="left")
        life = jnp.where(count > 0, jax.random.gamma(lives, jnp.maximum(count, 1).astype(float)) / self.rate, 0.0)
        return jnp.where(count < len(self.stages), life, jnp.inf)

    def __repr__(self) -> str:
        used = len(np.trim_zeros(np.asarray(self.stages), "b")) - 1
        beyond = f", {self.missing:.3g} beyond the data" if self.missing else ""
        return f"PhaseType(rate={self.rate:.6g}, up to {used:,} stages, error={self.error:.2g}{beyond})"


class _Source:
    """A law to approximate, reduced to its survival function and its extent."""

    def __init__(self, law: "Part", empirical: str, tail: "Part | None") -> None:
        check_choice("empirical", empirical, ("kaplan-meier", "kim-yoon"))
        law = Lifetimes(law) if isinstance(law, list | tuple | np.ndarray | jax.Array) else law
        if isinstance(law, Lifetimes):
            law = kaplan_meier(law) if empirical == "kaplan-meier" else kim_yoon(law)
        self.law, self.steps = _plain_law(law), isinstance(law, EmpiricalLaw)
        self.tail = None if tail is None else _plain_law(tail)
        if tail is not None and not self.steps:
            raise InputError("a tail continues an empirical law, and this law has its own")
        if self.steps:
            self.typical, self.left = self.law.last_time, self.law.sf(self.law.last_time)
            self.tail = self.tail if self.left > 0 else None
        else:
            self.typical = self._quantile(self.law, 0.5)
        if np.ndim(self.typical) or not 0 < self.typical < np.inf:
            raise InputError(f"the law must be one law of positive lives, but its median is {self.typical}")

    @staticmethod
    def _quantile(law: Any, p: float) -> np.ndarray:
        return np.asarray(law.quantile(p) if hasattr(law, "quantile") else law.ppf(p), float)[()]

    def sf(self, t: np.ndarray) -> np.ndarray:
        def evaluate(law: Survives) -> np.ndarray:
            return np.asarray(law.sf(np.pad(t, (0, round_up(len(t)) - len(t)))), float)[: len(t)]

        if self.tail is None:
            return evaluate(self.law)
        continued = self.left * evaluate(self.tail) / self.tail.sf(self.typical)
        return np.where(t > self.typical, continued, evaluate(self.law))

    def length(self, rate: float, most_cut: float) -> tuple[int, float]:
        """The number of stages, and the tail's mass that is lumped into the last: as little as is affordable."""
        cut, end = 0.0, self.typical
        unbounded = not self.steps or self.tail is not None
        for cut in (1e-12, 1e-9, most_cut**0.5 * 1e-9**0.5, most_cut) if unbounded else ():
            share = cut if self.tail is None else min(cut / self.left, 1.0) * self.tail.sf(self.typical)
            end = max(self._quantile(self.law if self.tail is None else self.tail, 1 - max(share, 1e-15)), self.typical)
            if end * rate <= AFFORDABLE_STAGES:
                break
        check_limit("stages", end * rate, "Use a lower rate or a looser tolerance.")
        return int(end * rate) + 2, cut

    def at_rate(self, rate: float, most_cut: float) -> PhaseType:
        count, cut = self.length(rate, most_cut)
        survival = self.sf(np.arange(count) / rate)
        open_ended = self.steps and self.tail is None and self.left > 0
        survival = np.append(survival, self.left if open_ended else 0.0)
        found = PhaseType.from_survival(rate, survival, known_until=self.typical if open_ended else np.inf)
        if self.steps:
            t = (np.arange(2048) + 0.5) * self.typical / 2048
            return evolve(found, error=np.mean(np.abs(found.sf(t) - self.sf(t))))
        even = np.searchsorted(-survival, -np.linspace(0, 1, 1024)) + 0.37
        t = np.concatenate([even, np.geomspace(1e-9, count, 1024)]) / rate
        return evolve(found, error=np.maximum(np.max(np.abs(found.sf(t) - self.sf(t))), cut))


def _plain_law(law: Any) -> Any:
    if hasattr(law, "status"):
        if np.ndim(law.status) or law.status != "converged":
            raise InputError("only one converged fit can be approximated")
        law = law.model
    law = law.life() if hasattr(law, "life") else law
    if not hasattr(law, "sf"):
        raise InputError(f"expected a law, a fit or life data, not {type(law).__name__}")
    return jax.tree.map(lambda leaf: np.asarray(leaf, float) if isinstance(leaf, jax.Array) else leaf, law)
