"""The ranked table of each unit's own factor on its rate of failures."""

import contextlib
import functools

import numpy as np
import polars as pl
from jaxtyping import Float
from scipy import special

from ..data import Events
from ..data.table import value_names
from ..errors import InputError, check_level
from ..inference.information import on_boundary
from ..inference.quantities import entry_links
from ..inference.wald import shifted
from ..models.base.heterogeneity import Factors
from ..solvers.space import Domain
from .estimates import Estimates
from .prediction import unit_by_unit

FINER, WORKING_UNITS = 8, 4096


@functools.cache
def _between_nodes(count: int) -> Float[np.ndarray, "nodes finer"]:
    from scipy.interpolate import CubicSpline

    return CubicSpline(np.arange(count), np.eye(count))(np.linspace(0, count - 1, FINER * (count - 1) + 1)).T


def log_quantiles(found: Factors, shares: list[float]) -> Float[np.ndarray, "units shares"]:
    spline = _between_nodes(found.log_factor.shape[1])
    places, density = found.log_factor @ spline, np.exp(np.maximum(found.log_chance, -60) @ spline)
    below = np.cumsum(density, axis=1) - density / 2
    below /= density.sum(axis=1, keepdims=True)
    after = np.clip((below[:, :, None] < shares).sum(axis=1), 1, spline.shape[1] - 1)
    (low, high), (left, right) = ([np.take_along_axis(v, after - n, axis=1) for n in (1, 0)] for v in (below, places))
    return left + (right - left) * (shares - low) / (high - low)


def _measures(fit: Estimates, values: np.ndarray, shares: list[float]) -> Float[np.ndarray, "units 2+shares"]:
    """At these parameters: each unit's failures, the log of its mean factor, and log quantiles."""
    model = fit._fitted.model.with_values(fit._space.unflatten(values)).unit_heterogeneity().frailty()
    assert model is not None
    data, factors = fit._fitted.data, model.unit_heterogeneity().factors

    def measured(found: Factors) -> np.ndarray:
        pieces = (Factors(*(v[n : n + WORKING_UNITS] for v in found)) for n in range(0, len(found[0]), WORKING_UNITS))
        ends = [np.concatenate([log_quantiles(piece, shares) for piece in pieces])] if shares else []
        return np.column_stack([found.failures, np.log(found.moment(1)), *ends])

    if isinstance(data, Events):
        return unit_by_unit(data, lambda _, log: measured(factors(log)))
    return measured(factors(data))


def _of_one_group(fit: Estimates, level: float) -> pl.DataFrame:
    """The law of a factor given the parameters, widened by how far its mean moves within their errors."""
    space, values, data, tails = fit._space, fit._fitted.values[0], fit._fitted.data, [(1 - level) / 2, (1 + level) / 2]
    if isinstance(data, Events):
        names = data.units
    else:
        names = np.unique(np.asarray(data.batch))
        with contextlib.suppress(InputError):  # simulated batches have only their numbers
            names = value_names(data.labels.column(str(fit._description.shared)).values[names])
    table = pl.DataFrame({"unit": pl.Series(names.tolist()).cast(pl.String)})
    if fit.status != "converged":
        return table.with_columns(**dict.fromkeys(("failures", "factor", "lower", "upper"), np.nan))
    found = _measures(fit, values, tails)
    ends, moved = found[:, 2:], np.zeros(len(found))
    if np.all(ends == 0) and (edge := on_boundary(space, values[None])[0]).any():
        # A variance estimated at 0 is no more certain for that: its upper limit stands in.
        entry = space.each_entry(lambda slot: slot.domain is Domain.NON_NEGATIVE)
        upper = np.minimum(fit._limits(level, "profile", entry)[0, :, 1], 100)
        ends = _measures(fit, np.where(edge & entry, upper, values), tails)[:, 2:]
        ends = np.column_stack([np.minimum(ends[:, 0], 0), np.maximum(ends[:, 1], 0)])
    else:
        covariance = np.nan_to_num(fit._errors.covariance[0])
        errors = np.sqrt(np.diag(covariance))
        sizes, directions = np.linalg.eigh(covariance / np.outer(*[np.where(errors > 0, errors, 1.0)] * 2))
        for change in (errors[:, None] * directions[:, sizes > 1e-9] * np.sqrt(sizes[sizes > 1e-9])).T:
            nearby = _measures(fit, shifted(values, change / 10, entry_links(space)), [])
            moved += (10 * (nearby[:, 1] - found[:, 1])) ** 2  # the delta method, by finite differences
    reach = np.sqrt((ends - found[:, 1:2]) ** 2 + special.ndtri(tails[1]) ** 2 * moved[:, None])
    factor, lower, upper = np.exp(found[:, 1] + np.array([0 * moved, -reach[:, 0], reach[:, 1]]))
    table = table.with_columns(failures=found[:, 0], factor=factor, lower=lower, upper=upper)
    return table.sort(pl.col("factor").round_sig_figs(9), "upper", descending=True, maintain_order=True)


def factors(fit: Estimates, level: float) -> pl.DataFrame:
    check_level(level)
    if not fit._fitted.has_frailty:
        raise InputError(
            f"this {fit._description.name} fit takes all units to be alike; fit Frailty(model) (--frailty)"
        )
    if fit.by is None:
        if level not in fit._factors:
            fit._factors[level] = _of_one_group(fit, level)
        return fit._factors[level].clone()
    return pl.concat(_of_one_group(each, level).select(pl.lit(each.group).alias("group"), pl.all()) for each in fit)
