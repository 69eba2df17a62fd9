"""What summaries, figures and reports ask of a model: sentences, cautions and pictures, as plain records."""

import functools
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ...data import Data, Events
from ...data.groups import Groups
from ...solvers.space import Space
from ...wording import with_range
from .capability import Capability, M
from .parameters import Parametric

Curve = Float[np.ndarray, "points"]


class Interval(NamedTuple):
    """An `estimate` with its `lower` and `upper` bounds."""

    estimate: Float[np.ndarray, "*values"]
    lower: Float[np.ndarray, "*values"]
    upper: Float[np.ndarray, "*values"]


class Findings(NamedTuple):
    """One group's result, from which a model writes. The model itself holds the estimates.

    Attributes:
        status: The fit's.
        data: The group's.
        space: Shows what was estimated.
        stderr: By parameter.
        intervals: By parameter, for `sentences`.
        b_lives: For `sentences`: the ages by which these percentages of lives end, with their bounds.
        interval: For `sentences`: a positive function of the filled model, with its bounds.
    """

    status: str
    data: Data
    space: Space
    stderr: Mapping[str, np.ndarray]
    intervals: Mapping[str, Interval] = {}
    b_lives: Callable[[Sequence[float]], Interval] | None = None
    interval: Callable[[Callable], Interval] | None = None

    def part(self, field: str) -> "Findings":
        """Returns them as the model in `field` needs them."""
        names = self.space.names_in(field)
        return self._replace(
            space=self.space.part(field),
            stderr={inner: self.stderr[outer] for inner, outer in names.items()},
            intervals={inner: self.intervals[outer] for inner, outer in names.items() if outer in self.intervals},
        )

    def shown(self, name: str, form: str | None = None) -> str:
        """Returns the parameter `name` with its interval in brackets: rounded to suit that, or in this `form`."""
        return with_range(self.intervals[name], form)


class Description(NamedTuple):
    name: str  # of the model under any wrappers
    title: str
    labels: Mapping[str, str] = {}  # better names for entries such as "coefficient[0]"
    implied: tuple[str, ...] = ()  # entries that a short table can leave out
    profiled: tuple[str, ...] = ()  # parameters whose likelihood deserves a figure
    covariates: Mapping[str, float] | None = None  # where the other parameters hold
    columns: tuple[str, ...] = ()  # of the data, that the model uses
    reads_causes: bool = False  # whether recorded causes enter the likelihood
    shared: str | None = None  # the column of batches, where parts are not independent
    allows_harm: bool = False  # whether maintenance may make a unit worse
    trend_misleads: bool = False  # whether a trend with age can pass for what the model describes
    paper: str = "weibull"  # the family of its probability plot
    headlines: Mapping[str, str] = {"shape": "Shape (above 1, it wears out)"}  # plain names for a report's key figures
    rests_on: Mapping[str, str] = {}  # for an entry that has no effect where a share is 0, that share
    laws: tuple[str, ...] = ()  # beside the life, such as a sales lag; the likelihood is then of those times too
    in_mileage: bool = False  # whether lives are in mileage, and not in the unit of the data's ages
    grades: tuple[str, ...] = ()  # of the inspections that enter the likelihood, the best first
    health: tuple[str, ...] = ()  # the names of its states of health, if it has any


class Trace(NamedTuple):
    label: str
    age: Curve  # for a band, the edges of its steps
    value: Curve
    colour: int


class Timeline(NamedTuple):
    """What a model makes of one unit's history."""

    title: str
    measure: str
    bands: Sequence[Trace] = ()  # stacked
    pins: Sequence[Trace] = ()
    lines: Sequence[Trace] = ()  # unlike the others, these are not probabilities


class Narrator(Capability[M]):
    """A fit in words and pictures. Those of the package's own models are in `report.prose`."""

    purpose: str = ""  # the title of a report

    def sentences(self, findings: Findings) -> Iterator[str]:
        """Yields what the estimates mean, given the `findings` of a converged fit."""
        return iter(())

    def notes(self, findings: Findings) -> Iterator[str]:
        """Yields cautions in plain words, given the `findings` of any fit."""
        return iter(())

    def note_keys(self, findings: Findings, groups: Groups) -> list[np.ndarray] | None:
        """For a model with a leading axis of `groups`, returns all that its notes on converged `findings` depend on.
        Groups with equal keys then share their notes."""
        return None

    def timeline(self, unit: Events) -> Timeline | None:
        """Returns the hidden story of one `unit`, if the model has one to tell."""
        return None

    def trend(self, findings: Findings, subject: str = "hazard") -> Iterator[str]:
        """For a law, yields a sentence on how the `subject` changes with age, if the `findings` show it."""
        return iter(())

    def hardly_ages(self, findings: Findings) -> np.ndarray | bool:
        """For a law, returns whether by these `findings` the hazard may well be constant."""
        return False


narrator_of = functools.singledispatch(lambda model: Narrator(model))


class Sentence(str):
    """One that answers a question of `analyze`: its `topic` is "wear", "pm", "repair", "causes" or "units"."""

    topic: str
    verdict: bool | None  # None if the data leave it open

    @classmethod
    def on(cls, topic: str, verdict: bool | None, text: str) -> "Sentence":
        sentence = cls(text)
        sentence.topic, sentence.verdict = topic, verdict
        return sentence


FOR_A_CONSTANT = 100  # failures, which put a shape within about a fifth of 1


class Proposal(NamedTuple):
    """A candidate for `analyze`.

    Attributes:
        model: What to fit.
        title: What it supposes, in a few plain words.
        flags: The same model at the command line.
        topics: Those of a `Sentence` for which it allows.
        handicap: What it must gain in twice the log-likelihood over an equally simple model.
        fewest: The failures without which it is not chosen. A model that assumes something away needs many, or its
            ranges would be narrow only for want of evidence.
    """

    model: Parametric
    title: str
    flags: str
    topics: tuple[str, ...] = ()
    handicap: float = 0.0
    fewest: int = 0


class TooSlow(Proposal):
    """One that suits the data, but would take many minutes on them. It is listed as not fitted."""
