"""A whole prior: what the user stated, by name, and defaults for the rest."""

import difflib
import re
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float
from scipy import special

from ..data import Data
from ..data.groups import Groups
from ..errors import InputError
from ..fitting.problem import Problem
from ..models.base.model import Model
from ..models.base.sample import Tally
from ..solvers.space import Domain
from . import defaults
from .coordinates import B_LIFE, CUM_HAZARD, MEAN_LIFE, Chart, Placement, Scores, Tables, decoded, measured, skew
from .marginals import Limits, Link, Marginal, marginal_of
from .roles import Role, labels_of, moves_life, roles_of, slopes_of_life

STATED, DEFAULT, EARLIER = "stated", "default", "earlier posterior"
OF_LIFE = "b_life(PERCENT), reliability(AGE), cumulative_hazard(AGE) and mean_life"
_NAME = re.compile(
    r"(?:(b_life|reliability|cumulative_hazard)\(\s*([^()]+?)\s*\)|b(\d[\d.]*)|mean_life(?:\(\))?)", re.I
)


class Term(NamedTuple):
    """One number that has a prior law of its own."""

    name: str
    words: str
    source: str
    link: Link
    improper: Limits = ()


class Prior(NamedTuple):
    """It has a term for each free coordinate. What differs by group is in a `Placement`."""

    chart: Chart
    tables: Tables
    terms: tuple[Term, ...]


class Measure(NamedTuple):
    """Of life."""

    name: str
    kind: str
    argument: float | Float[np.ndarray, "groups"]
    link: Link


def measure_named(name: str) -> Measure | None:
    if not (found := _NAME.fullmatch(name.strip())):
        return None
    word, text = (found[1] or (B_LIFE if found[3] else MEAN_LIFE)).lower(), found[2] or found[3] or "1"
    number = float(text) if re.fullmatch(r"(\d+\.?\d*|\.\d+)(e[-+]?\d+)?", text, re.I) else np.nan
    if not 0 < number < (100 if word == B_LIFE else np.inf):
        raise InputError(f"{name}: it needs {'a percentage between 0 and 100' if word == B_LIFE else 'a positive age'}")
    if word == "reliability":
        return Measure(name, CUM_HAZARD, number, Link("survival"))
    return Measure(name, word, number / 100 if word == B_LIFE else number, Link("log"))


def _unknown(name: str, model: Model, roles: list[Role]) -> InputError:
    if name in (*model.values(), *labels_of(model)):
        return InputError(
            f"there is a prior on {name}, but {model.name} does not estimate it: it is given, or follows from the rest"
        )
    known = list(dict.fromkeys(each for role in roles for each in (role.slot.name, role.label)))
    close = difflib.get_close_matches(name, [*known, "b_life(10)", "mean_life"], 1)
    return InputError(
        f"there is a prior on {name!r}, which {model.name} does not have. {f'Is it {close[0]}? ' if close else ''}"
        f"Priors go on {', '.join(known[:12])}; or on {OF_LIFE}."
    )


def _concentration(law: Any) -> np.ndarray | None:
    """Of a Dirichlet law: SciPy's, or one such as NumPyro's."""
    found = getattr(law, "alpha", getattr(law, "concentration", None))
    return np.asarray(found, float) if "dirichlet" in type(law).__name__.lower() and found is not None else None


def _on_a_row(name: str, law: Any, roles: list[Role], rows: list[list[int]]) -> Iterator[tuple[int, Any]]:
    laws = list(law) if isinstance(law, list | tuple) else [law] * len(rows)
    for row, each in zip(rows, laws, strict=False):
        if len(laws) != len(rows) or (alpha := _concentration(each)) is None or alpha.shape != (len(row) + 1,):
            raise InputError(
                f"each row of {name} sums to 1, so its prior must be stats.dirichlet of {len(row) + 1} numbers, or a "
                "list with one for each row. In a row of two, a prior may go on one entry, such as "
                f"{roles[row[0]].label}."
            )
        yield from ((n, defaults.beta(alpha[k], alpha[k + 1 :].sum())) for k, n in enumerate(row))


def _on_parameter(name: str, law: Any, model: Model, roles: list[Role]) -> Iterator[tuple[int, Any]]:
    """The coordinates that a name stands for, each with its law."""
    labels, plain = labels_of(model), model.space().labels
    if own := [n for n, role in enumerate(roles) if role.slot.name == name]:
        if roles[own[0]].slot.domain is Domain.SIMPLEX:
            ends = dict.fromkeys(roles[n].later[-1] for n in own)
            yield from _on_a_row(name, law, roles, [[n for n in own if roles[n].later[-1] == end] for end in ends])
            return
        listed = isinstance(law, list | tuple) and not all(isinstance(each, int | float) for each in law)
        if listed and len(law) != len(own):
            raise InputError(
                f"the prior on {name} is a list of {len(law)}, but {len(own)} of its entries are estimated"
            )
        yield from zip(own, law if listed else [law] * len(own), strict=True)
        return
    entry = next(
        (n for n, names in enumerate(zip(labels, plain, strict=True)) if name.replace(", ", ",") in names), None
    )
    for n, role in enumerate(roles):
        if entry in (role.entry, *role.later):
            if len(role.later) > 1 or not role.first:
                raise InputError(
                    f"{name} is one of several chances that sum to 1; put stats.dirichlet on {role.slot.name}"
                )
            if entry != role.entry:  # it is what the first one leaves
                roles[n] = role._replace(
                    label=labels[role.later[0]], link=Link("logit", -role.link.factor, role.link.factor)
                )
            yield n, law
            return
    raise _unknown(name, model, roles)


class _Builder:
    def __init__(self, model: Model, tally: Tally, given: np.ndarray, starts: np.ndarray) -> None:
        self.model, self.problem, self.tally, self.given = model, Problem.of(model).with_logits(), tally, given
        self.roles, self.timed = roles_of(model)
        first = measured(self.problem, (), starts[:, :1], given[:, :0])[0][:, 0]
        self.centres = defaults.centres_of(self.roles, self.timed, model, tally, first)
        self.shift = self.centres.x.copy()
        self.laws: dict[int, tuple[Term, Marginal]] = {}
        self.measures: list[tuple[Measure, int, np.ndarray]] = []
        self.stretch = 0.0

    def state(self, n: int, name: str, link: Link, law: Any, centre: float, unit: float = 1.0) -> None:
        if n in self.laws:
            raise InputError(f"there are two priors on {name}")
        found = law if isinstance(law, Marginal) else marginal_of(name, law, link, centre, unit)
        self.laws[n], self.shift[:, n] = (Term(name, found.words, STATED, link, found.improper), found), 0.0

    def slopes(self) -> Float[np.ndarray, "2 free"]:
        x, age = np.median(self.centres.x, axis=0), np.exp(np.median(self.centres.log_time))
        return slopes_of_life(self.problem, x, self.given[0], age)

    def place(self, measure: Measure, slopes: np.ndarray) -> int:
        """Choose the coordinate whose place a measure of life takes: the life's scale, if that is still to be had."""
        roles = self.roles
        free = [n for n in np.flatnonzero(moves_life(slopes)) if n not in self.laws]
        if not free:
            raise InputError(
                f"the prior on {measure.name} is one too many: every parameter of the {self.model.name} life that "
                "could meet it is given, or has a prior already"
            )
        timed = [n for n in free if roles[n].shift] * (not self.measures)
        n = (
            timed[0]
            if timed
            else min(free, key=lambda n: (roles[n].slot.bounded, abs(np.diff(slopes[:, n])[0]) > 1e-3))
        )
        direction = np.eye(len(roles))[n]
        if timed:
            direction[timed], self.stretch = [roles[k].shift / roles[n].shift for k in timed], roles[n].shift
        for _, _, earlier in self.measures:
            earlier[n] = 0.0
        self.measures.append((measure, int(n), direction))
        return int(n)

    def default_hazard(self, data: Data, groups: Groups) -> None:
        """For a life with one scale and no prior on it."""
        if self.measures or (ages := defaults.typical_ages(self.model, data, groups)) is None:
            return
        slopes = self.slopes()
        moving = np.flatnonzero(moves_life(slopes))
        scales = [n for n in moving if (self.roles[n].shift if self.timed else abs(np.diff(slopes[:, n])[0]) < 1e-3)]
        if len(scales) != 1 or scales[0] in self.laws or any(self.roles[n].slot.bounded for n in moving):
            return
        name = f"{CUM_HAZARD}({f'{ages[0]:.4g}' if len(ages) == 1 else 'its mean age'})"
        n, law = self.place(Measure(name, CUM_HAZARD, ages, Link("log")), slopes), defaults.gamma(0.5)
        each = np.maximum(self.tally.sums["failures"] / np.maximum(groups.reduce(data.counts), 1), 1)
        words = f"gamma(0.5, scale={defaults.HAZARD_SCALE * each.max():.3g}{' at most' * bool(np.ptp(each))})"
        self.laws[n], self.shift[:, n] = (
            (Term(name, words, DEFAULT, Link("log")), law),
            np.log(defaults.HAZARD_SCALE * each),
        )

    def finished(self) -> tuple[Prior, Placement]:
        count, size = self.shift.shape
        relative = np.flatnonzero(self.measures[0][2]) if self.measures else ()
        for n, role in ((n, role) for n, role in enumerate(self.roles) if n not in self.laws):
            law, name = defaults.default_law(role, self.centres.unit[n], self.timed), role.label
            name += ", of what is left" * (not role.first) + ", before it is scaled" * (n in relative)
            self.laws[n] = Term(name, law.words, DEFAULT, role.link), law
        replaced = [int(n) for _, n, _ in self.measures]
        chart = Chart(
            tuple(each.kind for each, _, _ in self.measures),
            tuple(replaced),
            tuple(tuple(direction.tolist()) for *_, direction in self.measures),
            float(self.stretch),
        )
        arguments = [np.broadcast_to(each.argument, count) for each, _, _ in self.measures]
        placed = Placement(
            self.given,
            np.tile(np.eye(size), (count, 1, 1)),
            np.tile(np.array([0.0, 1.0, 0.0])[:, None], (count, 1, size)),
            self.shift,
            self.centres.x[:, replaced],
            np.reshape(arguments, (len(replaced), count)).T,
            self.centres.x[:, replaced[0]] / self.stretch if self.stretch else self.centres.log_time,
        )
        terms, laws = zip(*(self.laws[n] for n in range(size)), strict=True)
        tables = np.array([each.table for each in laws])
        return Prior(chart._replace(ordered=self._allows_order(tables, replaced)), tables, terms), placed

    def _allows_order(self, tables: Tables, replaced: list[int]) -> bool:
        """False if the prior itself names the hidden states, in another order than a fit would."""
        if not any(term.source == STATED and self.roles[n].slot.shape for n, (term, _) in self.laws.items()):
            return True
        x = self.shift[0] + tables[:, tables.shape[1] // 2]
        x[replaced] = self.centres.x[0, replaced]
        space, values = self.problem.space, decoded(self.problem, x[None, None], self.given[:1])[0, 0]
        ordered = self.problem.holding(values).maxima().in_order().values()
        return bool(np.allclose(space.flatten(ordered), values, rtol=1e-6, atol=0))


def prior_of(
    stated: Mapping[str, Any],
    model: Model,
    data: Data,
    groups: Groups,
    tally: Tally,
    given: Float[np.ndarray, "groups entries"],
    starts: Float[np.ndarray, "groups starts entries"],
) -> tuple[Prior, Placement]:
    builder, measures = _Builder(model, tally, given, starts), []
    centres, roles = builder.centres, builder.roles
    for name, law in stated.items():
        if not isinstance(name, str):
            raise InputError(f"a prior goes by a name such as 'shape', not by {name!r}")
        if name not in model.values() and (measure := measure_named(name)) is not None:
            measures.append((measure, law))
            continue
        for n, own in _on_parameter(name, law, model, roles):
            builder.state(n, roles[n].label, roles[n].link, own, np.median(centres.x[:, n]), centres.unit[n])
    if measures:
        model.completed().life()
    for measure, law in measures:
        if any(other is not measure and other[1:3] == measure[1:3] for other, _ in measures):
            raise InputError(f"there are two priors on {measure.name}")
        centre = 0.0 if measure.kind == CUM_HAZARD else np.median(centres.log_time)
        builder.state(builder.place(measure, builder.slopes()), measure.name, measure.link, law, centre)
    builder.default_hazard(data, groups)
    return builder.finished()


def summarised(placed: Placement, scores: Scores) -> Placement:
    """The prior that has the law of these draws of the tables' scores: their means, spreads, skews and correlations."""
    count = scores.shape[1]
    normal = special.ndtri((np.arange(count) + 0.5) / count)
    basis = np.column_stack([np.ones(count), normal, skew(normal)])
    warp = np.linalg.pinv(basis) @ np.sort(scores, axis=1)
    warp[:, 2] = np.clip(warp[:, 2], -0.7 * warp[:, 1], 0.7 * warp[:, 1])
    ranked = normal[np.argsort(np.argsort(scores, axis=1, kind="stable"), axis=1)]
    correlation = ranked.mT @ ranked / (normal @ normal)
    return placed._replace(warp=warp, factor=np.linalg.cholesky(correlation + 1e-9 * np.eye(scores.shape[2])))
