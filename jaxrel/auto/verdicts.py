"""The questions that users ask, answered from one group's candidates."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..data import Data, Events, Lifetimes
from ..data.kinds import FAILURE, PM
from ..errors import InputError
from ..forecasting.scenario import AS_BEFORE
from ..inference.diagnostics import TRENDING
from ..models.base.narration import Proposal, Sentence
from ..models.lifetimes.masking import modes_in
from ..report.fits import check_of_fit
from ..report.page import Finding
from ..results.notes import HARMFUL
from ..results.result import Fit
from ..results.summary import cautions, findings
from ..wording import listed, roughly, unit_of, with_range
from .candidates import PRICE
from .rivals import Rival, Rivals
from .screening import is_dated

QUESTIONS = {
    "wear": ("Is it wearing out?", "a change with age"),
    "pm": ("Do the PMs work?", "PMs that work"),
    "repair": ("Do repairs do more than restart a unit?", "repairs that renew"),
    "causes": ("Is more than one cause at work?", "several causes"),
    "units": ("Do the units differ, and which are worst?", "differences between units"),
    "health": ("Do failures come in bursts?", "spells of poor health"),
}
YES, NO, UNCLEAR = "Yes.", "No.", "Unclear."
ANSWERS = {True: YES, False: NO, None: UNCLEAR}  # by the verdict of a sentence
WHICH_MODEL = "Which model describes the data?"
ANOTHER_MODEL = "Would another model change the answer?"
BATHTUB = "first falls, as weak parts fail, and then rises"
UNKNOWN, UNSEEN, COULD = "The data cannot tell.", "No sign of it.", "It could."
ON_RECORD = "On record, yes."
LIKELY = (YES, "Probably.", "Perhaps.")
BY_THE_MODEL = "The best model reads the data so:"
IN_BUNCHES = "That is the age since a repair: failures come in bunches."
NOT_FOR_AN_ANALYSIS = ("A mixture always", "This model", "Each coefficient is", "The other parameters hold")
MOST_PROFILED = 12  # coefficients, past which likelihood-ratio bounds take minutes
WITHOUT_DATES = "The log has no dates, so a change over the calendar that all units share could not be ruled out."


class Entry(NamedTuple):
    """A candidate that is in the running."""

    proposal: Proposal
    fit: Fit
    loglik: float
    df: float
    score: float


class Field(NamedTuple):
    """The candidates of one group."""

    entries: list[Entry]
    outdated: list[Proposal]  # fitted only without the columns that matter, and too far behind to be tried with them
    unjudged: list[Proposal]  # not fitted, without an estimate, or too large for the failures


def _course_of_hazard(fit: Fit) -> tuple[bool | None, str]:
    """Whether the fitted hazard shows wear over the ages at which failures were seen; and a sentence on its shape."""
    data = fit.data
    failures = data.unit_ends()[data.failed] if isinstance(data, Lifetimes) else data.ages()[data.kind == FAILURE]
    first, last = np.quantile(failures[failures > 0], [0.03, 0.97])
    ages = np.geomspace(first, last, 30)
    hazard = np.asarray(fit.model.life().hazard(ages))
    early, late = map(roughly, ages[[0, -1]])
    span = f"Between ages {early} and {late}{unit_of(data)} the hazard"
    if hazard.max() > 1.2 * max(hazard[0], hazard[-1]) and hazard[-1] < 3 * hazard[0]:
        return None, f"{span} rises and then falls."
    if hazard.min() < min(hazard[0], hazard[-1]) / 1.2:
        return True, f"{span} {BATHTUB}."
    if hazard.max() < 1.2 * hazard.min():
        return None, f"{span} hardly changes."
    if hazard[-1] > hazard[0]:
        return True, f"{span} rises{', though it then eases' * int(hazard[-1] < hazard.max() / 1.2)}."
    return False, f"{span} falls."


def _hazard_varies(fit: Fit) -> bool:
    try:
        hazard = fit.model.life().hazard(fit.data.unit_ends().max() * np.array([0.1, 0.5, 1.0]))
    except InputError:  # a user's own model need not have a law of life
        return False
    return not np.allclose(hazard, hazard[0], atol=0)


def _with_actual_topics(entry: Entry, data: Data) -> Entry:
    """A user's law declares no topics, yet may wear out; and a group without PMs shows nothing about them."""
    topics = entry.proposal.topics
    if isinstance(data, Events) and not data.holds(PM):
        topics = tuple(each for each in topics if each != "pm")
    elif isinstance(data, Lifetimes) and not topics and _hazard_varies(entry.fit):
        topics = ("wear",)
    return entry._replace(proposal=entry.proposal._replace(topics=topics))


def _only_in(entry: Entry, other: Entry) -> list[str]:
    """In words, what one candidate allows for and the other does not."""
    topics = set(entry.proposal.topics) - set(other.proposal.topics)
    return [feature for topic, (_, feature) in QUESTIONS.items() if topic in topics]


def command_for(model: str, source: str, verb: str = "fit", more: str = "") -> str:
    """The command line for a `model`, given as its name and then its flags."""
    name, _, flags = model.partition(" ")
    return " ".join(filter(None, ["jaxrel", verb, name, source, flags, more]))


class Verdicts:
    """Answers from a comparison of the best candidate with those that do, or do not, allow for each topic."""

    def __init__(self, checks: Rivals, field: Field, level: float, source: str) -> None:
        self.checks, self.data, self.field, self.level, self.source = checks, checks.data, field, level, source
        self.entries = sorted((_with_actual_topics(e, self.data) for e in field.entries), key=lambda each: each.score)
        self._findings: dict[str, tuple[Finding, Rival | None]] = {}

    @property
    def best(self) -> Entry:
        return self.entries[0]

    @property
    def method(self) -> str:
        """Of the best fit's bounds."""
        return "wald" if len(self.best.fit._description.covariates or ()) > MOST_PROFILED else "auto"

    def command(self, entry: Entry, verb: str = "fit", more: str = "") -> str:
        return command_for(entry.proposal.flags, self.source, verb, more)

    @cached_property
    def sentences(self) -> list[str]:
        return list(findings(self.best.fit, self.level, self.method))

    @cached_property
    def check(self) -> tuple[bool | None, str]:
        return check_of_fit(self.best.fit)

    @property
    def misfits(self) -> bool:
        """Whether there is a best model, and it fails the check on its residuals."""
        return bool(self.entries) and self.check[0] is False

    @property
    def rivals(self) -> list[Entry]:
        """Those whose score is close, and those that Akaike's milder criterion would prefer."""
        best = self.best
        return [
            e for e in self.entries[1:] if e.score < best.score + PRICE / 2 or e.loglik - e.df > best.loglik - best.df
        ]

    def _from_best(self, topic: str) -> tuple[str, str]:
        """The answer and its text by the best model's own estimates, where that model allows for the topic."""
        said = [each for each in self.sentences if isinstance(each, Sentence) and each.topic == topic]
        verdicts, text = {each.verdict for each in said}, " ".join(said)
        if not said and topic == "wear":
            verdict, text = _course_of_hazard(self.best.fit)
            return ANSWERS[verdict], text
        if not said:
            verdicts, text = {True}, f"The best model has {self.best.proposal.title}."
        if topic == "units" and verdicts == {True} and self.best.fit._description.covariates is None:
            worst = self.best.fit.factors(self.level).head(3).rows()
            named = "; ".join(f"{name}, at {with_range(own)} times the average" for name, _, *own in worst)
            text += f" Worst are {named}."
        if len(verdicts) > 1:
            return "In part." if True in verdicts else UNCLEAR, text
        return ANSWERS[verdicts.pop()], text

    def _by_the_models(self, topic: str) -> Finding:
        question, feature = QUESTIONS[topic]
        allowing = [each for each in self.entries if topic in each.proposal.topics]
        if topic == "units" and self.best.fit._diagnostics.unlike[0] and not (allowing and allowing[0] is self.best):
            text = "The best model takes them to be alike, but their failures vary more than that allows."
            return Finding(question, "Probably.", text, self.command(self.best, more="--frailty"))
        topics = [each.proposal.topics for each in self.entries]
        if topic == "repair" and not any("wear" in each and "repair" not in each for each in topics):
            allowing = []  # renewal would only be assumed
        if not allowing and (behind := [each for each in self.field.outdated if topic in each.topics]):
            text = f"No model with {feature} fits clearly better than the best without."
            return Finding(question, UNSEEN, text, command_for(behind[0].flags, self.source))
        if not allowing:
            return Finding(question, UNKNOWN, self._why_unknown(topic))
        own, command = allowing[0], self.command(allowing[0])
        if own is self.best:
            answer, text = self._from_best(topic)
            if topic == "wear" and own.fit._diagnostics.trend[0]:
                answer = UNCLEAR
                text += " That is the age since a repair; over the years, the gaps show a trend."
            doubting = [each.df for each in self.rivals if topic not in each.proposal.topics]
            if doubting and answer == YES:
                answer = "Perhaps." if min(doubting) <= own.df else "Probably."
                text += f" But a model without {feature} is about as good."
            return Finding(question, answer, text, command)
        if topic == "wear" and self.best.fit._diagnostics.trend[0]:
            text = f"The best model has no place for {feature}, but the gaps show a trend."
            return Finding(question, UNCLEAR, text, command)
        if own in self.rivals and own.df > self.best.df:
            text = f"Allowing for {feature} improves the fit, but too little to be sure."
            return Finding(question, "Not clearly.", text, command)
        if own.score < self.best.score + PRICE / 2:
            return Finding(question, UNCLEAR, f"A model with {feature} is about as good as the best.", command)
        few = " With so few failures, only a strong effect would show." * int(self.best.fit.failures < 50)
        text = f"No model with {feature} fits clearly better than the best without.{few}"
        return Finding(question, UNSEEN, text, command)

    def _checked(self, topic: str) -> tuple[Finding, Rival | None]:
        """What the models find must also survive its rivals, which no candidate allows for."""
        found, topics, log = self._by_the_models(topic), self.best.proposal.topics, isinstance(self.data, Events)
        if found.answer not in (*LIKELY, NO) or topic not in topics or topic == "units":
            return found, None
        if topic == "wear":
            two_ways = not log and ("causes" in topics or BATHTUB in found.text)
            rival = None if two_ways else self.checks.of_wear(found.answer != NO, topics)
        elif topic in ("causes", "health") or found.answer == NO:
            rival = self.checks.of_causes() if log and topic in ("causes", "health") else None
        elif self._from_best("wear")[0] == NO:  # to be made new is then no gain
            text = f"That work brings failures forward, since the hazard is highest when a unit is new. {found.text}"
            found, rival = found._replace(answer=NO, text=text), self.checks.of_maintenance(topic, topics, helps=False)
        else:
            rival = self.checks.of_maintenance(topic, topics)
        if rival is not None:
            return found._replace(answer=UNCLEAR, text=f"{BY_THE_MODEL} {found.text} {rival}"), rival
        if topic != "wear" or not log:
            return found, None
        if found.answer == NO and "repair" in topics:
            older = self.checks.of_wear(True, ()) is None
            text = f"{found.text} {IN_BUNCHES}{' Over the years, though, they come more often.' * older}"
            return found._replace(answer=UNCLEAR if older else NO, text=text), None
        if found.answer != NO and not is_dated(self.data) and not {"pm", "repair"} & set(topics):
            return found._replace(text=f"{found.text} {WITHOUT_DATES}"), None
        return found, None

    def on(self, topic: str) -> Finding:
        if topic not in self._findings:
            self._findings[topic] = self._checked(topic)
        return self._findings[topic][0]

    def doubted(self, topic: str) -> bool:
        """Whether a rival explains the best model's finding as well."""
        return bool(self.on(topic) and self._findings[topic][1])

    @property
    def asked(self) -> tuple[str, ...]:
        if not isinstance(self.data, Events):
            return "wear", "causes"
        return tuple(each for each in QUESTIONS if each != "health" or each in self.best.proposal.topics)

    def _why_unknown(self, topic: str) -> str:
        if topic == "pm" and not self.data.holds(PM):
            return "The log has no PMs."
        if topic == "units" and self.data.size < 3:
            return "There are too few units."
        if self.data.labels.undated is not None and topic != "causes":
            trend = self.best.fit._diagnostics.trend[0] * (topic == "wear")
            change = f" Failures have become {'more' if trend > 0 else 'less'} frequent over the record." * abs(trend)
            return f"The units' ages are unknown: give their install dates with register= (--register).{change}"
        return f"The models that would show {QUESTIONS[topic][1]} are out of the running; their table says why."

    def _on_causes(self) -> Finding:
        """The best model may do without causes that the file records, or that its own hazard suggests."""
        found, cause = self.on("causes"), self.data.cause
        recorded = len(modes_in(self.data)) or (0 if cause is None else len(np.unique(cause[cause >= 0])))
        lives = isinstance(self.data, Lifetimes) and found.answer == UNSEEN
        if lives and recorded < 2 and BATHTUB in _course_of_hazard(self.best.fit)[1]:
            text = "A hazard that falls and then rises often has two, though no model with several causes fits better."
            return found._replace(answer="Perhaps.", text=text)
        if recorded < 2 or self.best.fit.data.cause is not None:
            return found
        named = f"The failures have {recorded:,} recorded causes"
        if "causes" in self.best.proposal.topics:
            return found._replace(text=f"{found.text} {named}, which this model does not use.")
        own = [each for each in self.entries if each.fit.data.cause is not None]
        if isinstance(self.data, Events):
            text = f"{named}, which these models do not use. As for the gaps alone: {found.text}"
        elif own:
            text = f"{named}, but a law for each fits no better, for its extra parameters, than one for all."
        else:
            text = f"{named}, but too few, or too vague, to give each a law of its own."
        return Finding(found.question, ON_RECORD, text, self.command(own[0]) if own else found.command)

    def topics(self) -> dict[str, Finding]:
        return {topic: self._on_causes() if topic == "causes" else self.on(topic) for topic in self.asked}

    def cautions(self) -> list[str]:
        """The best fit's own, less those that the table of candidates, or a check, has answered."""
        if not self.entries:
            return []
        trend, idle = self.best.fit._diagnostics.trend[0], [*NOT_FOR_AN_ANALYSIS, *[HARMFUL] * bool(self.checks.at_pms)]
        if trend and ("causes" not in self.best.proposal.topics or self.checks.of_wear(trend > 0, ())):
            idle.append(TRENDING[: TRENDING.index("{")])
        own = [note.partition(" Compare it with")[0] for note in cautions(self.best.fit)]
        return [note for note in own if not note.startswith(tuple(idle))]

    def _doubts(self) -> str:
        features = [QUESTIONS[topic][1] for topic in self.asked if self.doubted(topic)]
        return f"It has {listed(features)}; but see the other explanation above." * bool(features)

    def on_the_model(self) -> Finding:
        general = " ".join(each for each in self.sentences if not isinstance(each, Sentence))
        title, text = self.best.proposal.title, " ".join(filter(None, [self.check[1], general, self._doubts()]))
        answer = f"{title[0].upper()}{title[1:]}."
        if self.misfits:
            answer, text = "None fits well.", f"The nearest is: {title}. {text}"
        return Finding(WHICH_MODEL, answer, text, self.command(self.best))

    def on_rivals(self, horizon: float | None) -> Finding:
        found, titles = self._on_those_fitted(horizon), list(dict.fromkeys(each.title for each in self.field.unjudged))
        if self._doubts():
            text = "No candidate allows for the other explanation that is named above."
            found = found._replace(answer=COULD, text=f"{text} {found.text}")
        if not titles:
            return found
        text = f"{found.text} These were not fitted, or gave no usable estimate, and might differ: {'; '.join(titles)}."
        return found._replace(answer=COULD if found.answer == COULD else UNKNOWN, text=text)

    def _on_those_fitted(self, horizon: float | None) -> Finding:
        question, best = ANOTHER_MODEL, self.best
        lives = isinstance(self.data, Lifetimes)
        if not self.rivals and self.misfits:
            others = "The others that could be estimated fit worse still. " * (len(self.entries) > 1)
            return Finding(question, COULD, f"{others}The right model is not among those that were fitted.")
        if len(self.entries) == 1:
            return Finding(question, UNKNOWN, "No other could be estimated.")
        if not self.rivals:
            text = "Every other candidate with an estimate fits clearly worse, or no better for its extra parameters."
            return Finding(question, NO, text)

        def figure(entry: Entry) -> float:
            if horizon is not None:
                return float(entry.fit.forecast(horizon, plan=AS_BEFORE, uncertainty="none", refits=1).expected)
            if entry.fit._description.in_mileage != best.fit._description.in_mileage:
                return np.nan
            return float(entry.fit.b_life(10 if lives else 50, method="wald", covariates={}).estimate)

        life = "the age by which a tenth fail" if lives else "the median time to a first failure"
        what = "the failures to come" if horizon else life
        texts, changes, own, unit = (
            [],
            False,
            figure(best),
            "" if horizon or best.fit._description.in_mileage else unit_of(self.data),
        )
        for rival in self.rivals[:2]:
            added, dropped = _only_in(rival, best), _only_in(best, rival)
            pairs = (("allows for", added), ("does without", dropped))
            differs, its = [f"{verb} {' and '.join(each)}" for verb, each in pairs if each], figure(rival)
            changes |= bool(dropped) or not 0.8 < its / own < 1.25
            against = " too" if roughly(its) == roughly(own) else f", against {roughly(own)}"
            differs.append(
                f"puts {what} at {roughly(its)}{unit}{against}" if its == its else "has another scale of life"
            )
            texts.append(f"About as good: {rival.proposal.title}. That {', and '.join(differs)}.")
        if self.misfits:
            changes, texts = True, [*texts, "The right model is not among the candidates."]
        return Finding(question, COULD if changes else "Hardly.", " ".join(texts), self.command(self.rivals[0]))
