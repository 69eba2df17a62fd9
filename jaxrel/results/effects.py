"""A regression's coefficients as ratios for changes that a reader can picture, with bounds and tests."""

import calendar
import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import polars as pl
from jaxtyping import Float
from scipy import special

from ..errors import InputError
from ..inference.bounds import Request
from ..inference.held import special_case
from ..inference.quantities import Combination
from ..models.base.parameters import numbers_and_gaps
from ..models.wrappers.design import Entry, Factor, text_of
from ..models.wrappers.regression import Regression, regression_in
from ..models.wrappers.terms import COMPARISONS, LOGGED, PER_VOLT, SCALES, THERMAL
from ..wording import shown
from .estimates import Estimates

WARMER = 10.0  # degrees
Coefficients = Float[np.ndarray, "coefficients"]


class Contrast(NamedTuple):
    """The log of the ratio is `weights` · coefficients + `shift`."""

    term: str
    change: str
    weights: Coefficients
    involved: np.ndarray  # the coefficients that are zero if there is no effect
    shift: float = 0.0
    chosen: bool = False  # from the data, as a season's months are


def _step(model: Regression, factor: Factor, n: int) -> tuple[str, float, float]:
    """A change in words, in the factor's own numbers, and in the log of the absolute temperature."""
    variable, alone = factor.variable, len(model._design.entries[n].factors) == 1
    if factor.is_level:
        contrasted = factor.part != (first := model._design.levels_in(variable)[0]) and alone
        return f"{factor.part}, against {first}" if contrasted else f"at {factor.name}", 1.0, 0.0
    if variable.function in LOGGED:
        return f"twice the {variable.column}", float(np.log(2)), 0.0
    if variable.function in THERMAL:
        shift, size = SCALES[variable.argument]
        kelvins = PER_VOLT / (model.reference[n] if alone else dict(model.means)[factor.name])
        cool = WARMER * np.round((kelvins / size - shift) / WARMER)
        low, high = variable.kelvins(np.array([cool, cool + WARMER]))
        return (
            f"{variable.column} from {cool:g} to {cool + WARMER:g}",
            PER_VOLT / high - PER_VOLT / low,
            np.log(high / low),
        )
    if variable.function in (*COMPARISONS, "trend"):
        return "a year later" if variable.function == "trend" else "yes, against no", 1.0, 0.0
    own = next((m for m, entry in enumerate(model._design.entries) if entry.factors == (factor,)), None)
    fits = own is None or (abs(model.steps[own]) <= 0.5 or model.endless[own]) and model.spread[own] < 30
    size = 1.0 if fits else 10.0 ** round(float(np.log10(model.spread[own or 0])))
    return f"{shown(float(size))} more" + f" {variable.column}" * (not alone), size, 0.0


def _in_products(model: Regression, n: int) -> tuple[Coefficients, list[str]]:
    """A term that is also in products has its effect where their other numbers are average. Also where that is."""
    entries, means = model._design.entries, dict(model.means)
    weights, where = 1.0 * (np.arange(len(entries)) == n), []
    for m, entry in enumerate(entries):
        if not set(entry.factors) > set(entries[n].factors):
            continue
        others = [each for each in entry.factors if each not in entries[n].factors]
        for each in others:
            first = model._design.levels_in(each.variable)[:1]
            where.append(f"{each.variable.column}={first[0]}" if first else f"the average {each.variable.text}")
        weights[m] = np.prod([0.0 if each.is_level else means[each.name] for each in others])
    return weights, list(dict.fromkeys(where))


def _is_wave(factor: Factor) -> bool:
    return factor.variable.function == "season"


def _contrasts(model: Regression, estimates: Coefficients) -> Iterator[Contrast]:
    entries: list[Entry] = model._design.entries
    keys = [(each.term, tuple(factor for factor in each.factors if not _is_wave(factor))) for each in entries]
    for term, others in dict.fromkeys(keys):
        own = np.array([key == (term, others) for key in keys])
        steps = [_step(model, factor, int(np.argmax(own))) for factor in others]
        words, weights = [each[0] for each in steps], own * np.prod([each[1] for each in steps])
        if waves := [(n, f) for n in np.flatnonzero(own) for f in entries[n].factors if _is_wave(f)]:
            months = np.zeros((12, len(own)))
            for n, wave in waves:
                months[:, n] = wave.variable.of((np.arange(12) + 0.5) / 12, wave.part)
            failing = -model._effect.sparing * months @ np.nan_to_num(estimates)
            worst, best = int(np.argmax(failing)), int(np.argmin(failing))
            words.append(f"{calendar.month_name[worst + 1]}, against {calendar.month_name[best + 1]}")
            weights = weights * (months[worst] - months[best])
        moved = [_in_products(model, int(n)) for n in np.flatnonzero(own)]
        weights = weights[own] @ np.array([each[0] for each in moved])
        words += [f"at {' and '.join(moved[0][1])}"] * bool(moved[0][1])
        shift = -model._effect.sparing * steps[0][2] if term == (model._design.eyring,) else 0.0
        yield Contrast(text_of(term), "; ".join(words), weights, own, shift, bool(waves))


class _Evidence:
    """Bounds and tests for one group's coefficients, by one method."""

    def __init__(self, fit: Estimates, model: Regression, level: float, method: str) -> None:
        self.fit, self.model, space = fit, model, fit._space
        self.request = Request(level, method)
        self.tail = self.request.tail
        self.wanted = space.each_entry(lambda slot: slot.path[-1] == "coefficient")
        self.estimates, self.free = fit._fitted.values[0, self.wanted], space.estimated[self.wanted]
        units = fit.data.size - space.size
        robust = method == "auto" and fit._diagnostics.unlike[0] and units > 0 and np.isfinite(self.estimates).all()
        robust = robust and not fit._errors.from_draws
        self.freedom = units if robust else np.inf
        self.method = "robust" if robust else method
        whole = fit._errors.sandwich if self.method == "robust" else fit._errors.covariance
        self.covariance = whole[0][np.ix_(self.wanted, self.wanted)]
        if robust:  # with few units a sandwich comes out too small, and should never beat the model's own errors
            self.covariance = self.covariance * fit.data.size / units
            own = np.diag(fit._errors.covariance[0])[self.wanted]
            self.covariance += np.diag(np.maximum(own - np.diag(self.covariance), 0))
            self.limits = self.estimates[:, None] + np.outer(
                np.sqrt(np.diag(self.covariance)), [-self.point, self.point]
            )
        else:
            found = fit._errors.of_parameters(self.wanted, self.request)
            self.limits, self.method = found.limits[0, self.wanted], str(found.method[0])

    @property
    def point(self) -> float:
        return float(-special.stdtrit(self.freedom, self.tail))

    def log_ratio(self, contrast: Contrast) -> Float[np.ndarray, "3"]:
        own = (contrast.weights != 0) | contrast.involved
        weights, count = contrast.weights[own], contrast.involved.sum()
        centre = weights @ self.estimates[own]
        if own.sum() == 1:
            return np.append(centre, np.sort(weights * self.limits[own][0])) + contrast.shift
        if self.method not in ("wald", "robust") and not contrast.chosen and np.isfinite(self.estimates).all():
            flat = np.zeros((1, len(self.wanted)))
            flat[0, self.wanted] = contrast.weights
            limits = self.fit._errors.of(Combination(flat.size), flat, self.request).limits[0, 0]
            return np.append(centre, limits) + contrast.shift
        # Months that were chosen for their contrast need bounds that hold for every pair at once (Scheffé).
        width = np.sqrt(count * self._critical(count) * weights @ self.covariance[np.ix_(own, own)] @ weights)
        return centre + np.array([0, -width, width]) + contrast.shift

    def _critical(self, count: int) -> float:
        chance = 2 * self.tail
        return (
            special.chdtri(count, chance) / count
            if np.isinf(self.freedom)
            else special.fdtri(count, self.freedom, 1 - chance)
        )

    def test(self, contrast: Contrast) -> float:
        """That of a sum of coefficients is Wald's."""
        if contrast.chosen or np.count_nonzero(own := contrast.weights != 0) <= 1:
            return self.p_value(contrast.involved)
        weights = contrast.weights[own]
        score = weights @ self.estimates[own] / np.sqrt(weights @ self.covariance[np.ix_(own, own)] @ weights)
        return float(2 * special.stdtr(self.freedom, -abs(score)))

    def p_value(self, involved: np.ndarray) -> float:
        fitted, count = self.fit._fitted, int(involved.sum())
        slow = fitted.has_frailty and fitted.model.maxima().default_starts() > 1  # each refit takes many seconds
        slow |= self.fit._errors.from_draws  # and a refit would leave out the prior
        if not (fitted.converged[0] and self.free[involved].all()):
            return np.nan
        if (self.method in ("wald", "robust") or slow) and np.isfinite(found := self.estimates[involved]).all():
            if not np.isfinite(covariance := self.covariance[np.ix_(involved, involved)]).all():
                return np.nan
            statistic = found @ np.linalg.pinv(covariance) @ found
            if np.isfinite(self.freedom):
                return float(special.fdtrc(count, self.freedom, statistic / count))
        else:
            numbers = np.broadcast_to(numbers_and_gaps(self.model.coefficient)[0], len(involved))
            held = [
                0.0 if zero else None if free else each
                for zero, free, each in zip(involved, self.free, numbers, strict=True)
            ]
            null = special_case(fitted, fitted.model.holding(coefficient=held))
            statistic = (
                max(2 * (fitted.arrays["loglik"] - null.arrays["loglik"])[0], 0) if null.converged[0] else np.nan
            )
        return float(special.chdtrc(count, statistic))


def has_effects(fit: Estimates) -> bool:
    model = regression_in(fit._fitted.model)
    return model is not None and model.network is None and bool(model.spread)


def effects(fit: Estimates, level: float, method: str) -> pl.DataFrame:
    """Of one group."""
    if not has_effects(fit) or (model := regression_in(fit._fitted.model)) is None:
        raise InputError("effects need a fit with covariates= (--covariates), and without a link")
    evidence, rows = _Evidence(fit, model, level, method), []
    for term, contrasts in itertools.groupby(_contrasts(model, evidence.estimates), lambda each: each.term):
        own = [(each, evidence.test(each)) for each in contrasts]
        whole = own[0][1] if len(own) == 1 else evidence.p_value(np.any([each.involved for each, _ in own], axis=0))
        for contrast, p_value in own:
            with np.errstate(over="ignore", invalid="ignore"):
                ratios = dict(
                    zip(("ratio", "lower", "upper"), np.exp(evidence.log_ratio(contrast)).tolist(), strict=True)
                )
            head = {
                "group": fit.group,
                "term": term,
                "change": contrast.change,
                "of": "life" if model.effect == "time" else "hazard",
            }
            rows.append(head | ratios | {"p_value": p_value, "term_p_value": whole, "method": evidence.method})
    return pl.DataFrame(rows, schema_overrides={"group": pl.String})
