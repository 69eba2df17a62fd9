"""A warranty meets its data: it takes their cover, chooses its laws and its grid, and finds their distinct terms."""

from typing import TYPE_CHECKING, TypeVar, cast

import numpy as np

from ...data import Lifetimes
from ...data.claims import NO_REPORT, NO_SALE, Claims, by_report, claims_of
from ...data.cover import PAST_COVER, last_covered
from ...data.table import evolve, is_traced, refuse, with_labels
from ...errors import InputError
from .shown import best_family, samples_in
from .terms import Wanted, grid_for, terms_of

if TYPE_CHECKING:
    from .model import Warranty

W = TypeVar("W", bound="Warranty")


def _may_be_unsold(claims: Claims) -> bool:
    """Whether a blank date of sale can mean that the sale is still to come, and not only that it is unregistered."""
    registered = claims.registered
    if not np.any(registered & ~claims.claimed):
        return False
    return bool(np.any(claims.made & ~registered & ~claims.claimed & (claims.age < claims.sale[registered].max())))


def _check(model: "Warranty", data: Lifetimes, claims: Claims) -> None:
    if model.retirement is not None:
        cause = "the unit has a date of retirement, so retirement needs no law; leave out one of the two"
        refuse(~np.isnan(claims.leaves) & (data.labels.copies == 1), data.place, cause)
    if model.cover is None:
        return
    own = claims.take(rows := np.flatnonzero(claims.claimed))
    explained = np.isnan(own.sale) & (model.sales_lag is not None)
    explained |= np.isnan(own.failure) & (model.reporting_delay is not None)
    earliest = np.fmin(own.failure, own.report) - np.nan_to_num(own.sale) - own.blur / (2 if own.tick else 1)
    cause = "the claim lies past the cover, and the model has no sales lag or reporting delay that could explain that"
    beyond = earliest >= last_covered(model.cover, own.tick) * (1 - 1e-9)
    refuse(beyond & ~explained, lambda n: data.place(rows[n]), cause)


def meet(model: W, data: Lifetimes) -> tuple[W, Lifetimes]:
    if is_traced(data.time, data.failed, data.columns):
        if data.terms is None or not model.settled:
            raise InputError("a warranty's data must first meet it on the host: model, data = model.meet(data)")
        return model, data
    if data.labels.part is not None or data.labels.conditions:
        raise InputError("a warranty takes one row for each unit or lot, with covariates that do not change")
    claims = claims_of(data)
    if model.automatic:
        seen = {name: each for name, each in samples_in(claims).items() if name in model.automatic}
        model = evolve(model, **{name: best_family(each) for name, each in seen.items()}, automatic=())
        if model.wears_by == "mileage" and model.usage is None:
            raise InputError("a life in mileage needs the claims' mileages, or a law of usage that is given")
    model = evolve(model, cover=data.labels.warranty, mileage_limit=claims.mileage_limit)
    if model.on_a_grid:
        _check(model, data, claims)
        # A chart's late claims are no longer left out, since a lag can explain them.
        answered = [*[NO_SALE] * (model.sales_lag is not None), *[PAST_COVER] * (not claims.tick)]
        answered += [NO_REPORT] * (model.reporting_delay is not None)
        cautions = tuple(each for each in data.labels.cautions if not any(words in each for words in answered))
        data = with_labels(by_report(data, claims), cautions=cautions)
    else:
        plain = Claims.of_lives(data, as_chart=not claims.tick and bool(claims.made.all()))
        claims = plain._replace(cost=claims.cost, report=plain.known_at if claims.has_reports else plain.report)
    base, met = model.base.meet(with_labels(data, claims=claims))
    data = cast(Lifetimes, met)
    if data.part is not None:
        raise InputError("a warranty takes covariates that do not change")
    if model.registers is None:
        model = evolve(model, registers=model.sales_lag is not None and _may_be_unsold(claims))
    wanted = Wanted(*(law is not None for law in (model.sales_lag, model.reporting_delay, model.usage)))
    terms, shape = terms_of(
        data if base.describe().reads_causes else evolve(data, cause=None), claims if model.on_a_grid else None, wanted
    )
    grid = grid_for(claims, float(np.max(claims.age + claims.blur * bool(claims.tick))))
    return evolve(model, base=base, tick=claims.tick, settled=(tuple(grid), tuple(shape))), evolve(data, terms=terms)
