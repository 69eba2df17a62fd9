"""What a log's inspections add to its failures. The other candidates do not read them."""

from functools import partial
from typing import Any, NamedTuple, cast

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..data import Data, Events, without_causes
from ..data.events import EventRows
from ..data.kinds import FAILURE, INSPECTION
from ..data.table import Layout
from ..errors import InputError
from ..models.health.forms import graded_proposals
from ..models.repairable.units import each_padded_unit
from ..results.fit import fit
from ..results.result import Fit
from .candidates import PRICE, side_by_side
from .verdicts import Entry


class Inspections(NamedTuple):
    fit: Fit | None
    flags: str = ""
    note: str = ""
    others: tuple["Inspections", ...] = ()  # the forms that lost, the best first

    @property
    def score(self) -> float:
        """The AIC. A state too many does less harm to a list of units to pull than one too few."""
        own = self.fit
        return np.inf if own is None or own.status != "converged" else float(own.aic)

    def _of_failures(self, model: Any) -> float:
        """The log-likelihood of each row's failure, or its lack, given all the rows before."""
        return float(np.sum(each_padded_unit(model, _of_failures_alone, cast(Events, cast(Fit, self.fit).data))))

    def grades_help(self) -> bool:
        """Whether the same model foretells failures clearly worse if its grades are taken to say nothing."""
        if self.fit is None:
            return False
        model: Any = self.fit.model
        blind = model.with_values({"misreading": np.full_like(model.misreading, 1 / model.grades)})
        return 2 * (self._of_failures(model) - self._of_failures(blind)) > PRICE

    def foretell(self, best: Entry) -> bool:
        """And whether it then beats the `best` without grades, at a price for the parameters that this rests on."""
        if not self.grades_help():
            return False
        model: Any = cast(Fit, self.fit).model
        return bool(2 * (self._of_failures(model) - best.loglik) > PRICE * (len(model.rate) - best.df))


def _of_failures_alone(model: Any, rows: EventRows, layout: Layout) -> Array:
    terms, cum_hazard = model.unit_heterogeneity().conditional_terms(rows, layout).terms(None)
    return jnp.sum(jnp.where(rows.kind == FAILURE, terms, -cum_hazard))


def _tried(model: Any, flags: str, data: Events, options: dict) -> Inspections:
    try:
        return Inspections(fit(model, data, **options), flags)
    except InputError as error:
        return Inspections(None, flags, str(error))


def inspections_in(data: Data, options: dict) -> Inspections | None:
    if not isinstance(data, Events) or not data.holds(INSPECTION):
        return None
    log, options = without_causes(data), {name: options[name] for name in ("seed", "workers") if name in options}
    works = [partial(_tried, model, flags, log, options) for model, flags in graded_proposals(log)]
    best, *others = sorted(side_by_side(works, log, options, None), key=lambda each: each.score)
    others = [each for each in others if np.isfinite(each.score)]
    return best._replace(others=tuple(others)) if np.isfinite(best.score) else Inspections(None, best.flags, best.note)


def without_pms(found: Inspections) -> Inspections:
    """The same form, with PMs that change nothing."""
    log, flags = cast(Events, cast(Fit, found.fit).data), found.flags.replace(" --free pm", "")
    return _tried(next(model for model, own in graded_proposals(log, free_pm=False) if own == flags), flags, log, {})
