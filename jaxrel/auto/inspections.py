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
from ..report.page import Finding
from ..results.fit import fit
from ..results.result import Fit
from ..results.summary import findings
from ..wording import listed, roughly, unit_of
from .candidates import PRICE, side_by_side
from .verdicts import YES, Entry, command_for

FORETELL = "Do the inspections foretell failures, and which units are at risk?"


class Inspections(NamedTuple):
    fit: Fit | None
    flags: str = ""
    note: str = ""

    @property
    def score(self) -> float:
        """Lower is better."""
        own = self.fit
        return np.inf if own is None or own.status != "converged" else float(PRICE * own.df - 2 * own.loglik)

    def gain_over(self, best: Entry) -> float:
        """In twice the log-likelihood of each row's failure, or its lack, given all the rows before; less the price of
        the parameters that this rests on."""
        if self.fit is None:
            return -np.inf
        model: Any = self.fit.model
        own = np.sum(each_padded_unit(model, _of_failures_alone, cast(Events, self.fit.data)))
        return float(2 * (own - best.loglik) - PRICE * (len(model.rate) - best.df))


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
    best = min(side_by_side(works, log, options, None), key=lambda each: each.score)
    return best if np.isfinite(best.score) else Inspections(None, best.flags, best.note)


def on_inspections(found: Inspections, foretell: bool, horizon: float | None, level: float, source: str) -> Finding:
    command, own = command_for(found.flags, source), found.fit
    if own is None:
        return Finding(
            FORETELL, "The data cannot tell.", f"No model of health has an estimate. {found.note}".strip(), command
        )
    states = " ".join(findings(own, level, "wald"))
    if not foretell:
        text = "Knowing the grades does not predict the failures clearly better than the best model without them does."
        return Finding(
            FORETELL, "No sign of it." if own.failures >= 30 else "The data cannot tell.", f"{text} {states}", command
        )
    worst, unit = own.health(horizon).head(3).rows(named=True), unit_of(own.data)
    named = [
        f"{each['unit']} ({each['chance_of_failure']:.0%} to fail within {horizon:g}{unit})"
        if horizon
        else f"{each['unit']} (even odds of a failure within {roughly(each['remaining_life'])}{unit})"
        for each in worst
    ]
    said = [f"Most at risk today: {listed(named)}."] * bool(named)
    said += [states, "For what inspecting is worth, and the units to pull, see jaxrel decide --policy inspection."]
    return Finding(FORETELL, YES, " ".join(said), command)
