"""What all of a group's forecasts share, whatever the plan: the fit, draws of its parameters, and period effects."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import cast

import numpy as np
from jaxtyping import Float

from ..data import Lifetimes
from ..data.claims import claims_of
from ..inference.fitted import Fitted
from .correction import Correction
from .draws import Draws
from .fleet import Fleet
from .period_effects import CLEAR, LIKELIER, PeriodEffects
from .periods import Periods, periods_of
from .scenario import Service

Factors = Float[np.ndarray, "draws times"]
SAMPLE = 256  # units, whose running time stands for the fleet's


@dataclass(frozen=True)
class Basis:
    fitted: Fitted  # its data are the fleet's record
    draws: Draws
    horizon: float
    seed: int
    effort: float = 1.0  # the share of the usual number of simulated futures
    needed: float = CLEAR  # the evidence on which the fleet's recent level is followed
    correction: Correction | None = None  # from a back-test

    def noting(self, *notes: str) -> "Basis":
        return replace(self, draws=self.draws._replace(notes=(*self.draws.notes, *notes)))

    def corrected(self, correction: Correction | None) -> "Basis":
        """A copy with this correction. It keeps the cached properties, none of which depends on that."""
        copy = replace(self)
        vars(copy).update(vars(self), correction=correction)
        return copy

    @cached_property
    def fleet(self) -> Fleet:
        return Fleet(self.fitted.data)

    @property
    def pms_matter(self) -> bool:
        """Whether the fit knows what a PM does."""
        estimates = self.fitted.values[0][self.fitted.problem.space.estimated]
        return self.fitted.model.forecasting().takes_pm and not np.isnan(estimates).any()

    @cached_property
    def periods(self) -> Periods | None:
        return periods_of(self.fitted, [self.fleet], self.horizon)[0]

    @staticmethod
    def share_periods(bases: Sequence["Basis"], together: Fitted) -> None:
        """Work out the `periods` of all at once. Their fits are the groups of the one `together`."""
        for each, found in zip(bases, periods_of(together, [b.fleet for b in bases], bases[0].horizon), strict=True):
            vars(each)["periods"] = found

    @cached_property
    def period_effects(self) -> PeriodEffects | None:
        """None if the estimates are taken as known, or if the record cannot be divided into periods."""
        if self.draws.method == "none" or not len(self.draws.values):
            return None
        counts_claims = self.fitted.model.forecasting().counts_claims
        if counts_claims and not claims_of(cast(Lifetimes, self.fitted.data)).has_reports:
            return None  # failures that are not yet reported would pass for good months
        effects = None if self.periods is None else PeriodEffects(self.periods, self.fleet.revised, self.needed)
        # Claims come mostly late in a record, which so says little of a drift. The prior alone made ranges too wide.
        idle = effects and counts_claims and effects.evidence <= LIKELIER
        return None if idle else effects

    def factors(
        self, service: Service, times: Float[np.ndarray, "times"], elasticity: float, corrected: bool = True
    ) -> tuple[Factors, Factors] | None:
        """Draws of the factor on the model's count from now to each time; and on that in each period between times."""
        units = np.flatnonzero(service.exposure > 0)
        correction = self.correction.factors[:, None] if corrected and self.correction is not None else None
        if self.period_effects is None or not len(units):
            return None if correction is None else (np.tile(correction, len(times)),) * 2
        cells, running = self._running_by_cell(self.period_effects, service, units[:: -(-len(units) // SAMPLE)], times)
        hazard = self.period_effects.paths(cells, self.seed)
        paths = hazard**elasticity  # and rescaled, so that a factor with a mean of 1 leaves the model's mean as it is
        paths *= hazard.mean(axis=0) ** elasticity / np.maximum(paths.mean(axis=0), 1e-300)
        paths *= 1.0 if correction is None else correction

        def averaged(weights: Float[np.ndarray, "times cells"]) -> Factors:
            weights = np.where(weights.sum(axis=1, keepdims=True) > 0, weights, 1.0)
            return paths @ (weights / weights.sum(axis=1, keepdims=True)).T

        return averaged(running), averaged(np.maximum(np.diff(running, axis=0, prepend=0.0), 0))

    def _running_by_cell(
        self, effects: PeriodEffects, service: Service, units: np.ndarray, times: np.ndarray
    ) -> tuple[Float[np.ndarray, "cells+1"], Float[np.ndarray, "times cells"]]:
        """Cells of the calendar to come, or of age; and the units' running time in each, up to each of the `times`."""
        some = service._replace(**{name: getattr(service, name)[units] for name in ("usage", "delay", "room")})
        running, counts = some.running(times), service.counts[units]
        if self.fleet.dated:
            cells = effects.cells(0.0, service.horizon)
            to_edges = some.running(cells[1:])
        else:
            ages = service.data.unit_ends()[units]
            cells = effects.cells(ages.min(), np.max(ages + some.exposure))
            to_edges = np.maximum(cells[1:] - ages[:, None], 0)
        to_edges[:, -1] = np.inf
        return cells, np.diff([counts @ np.minimum(to_edges, each[:, None]) for each in running.T], prepend=0.0)
