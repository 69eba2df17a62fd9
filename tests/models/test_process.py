"""What `Process` derives from a unit's state, against closed forms and plain loops."""

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxrel
from jaxrel import BrownProschan, Events, Exponential, MarkovSwitching, PowerLaw, Process, Weibull
from jaxrel.models.repairable.expected import PATHS
from jaxrel.models.repairable.process import expected_of_unit

GAPS = [[1.0, 0.5, 0.3, 0.7, 0.2, 0.9], [0.4, 0.6, 0.1]]
EVENTS = [["failure", "pm", "failure", "replace", "failure", "end"], ["failure", "failure", "pm"]]
LOG = Events.from_gaps(GAPS, events=EVENTS)


class Plain(Process):
    shape: float = None
    scale: float = None

    def cumulative_hazard(self, age, memory):
        return (age / self.scale) ** self.shape


class Halved(Plain):
    def after(self, memory, age, kind, luck):
        return memory, jnp.select([kind == jaxrel.PM, kind == jaxrel.REPLACE], [age / 2, 0.0], age)


class Renewed(Plain):
    def after(self, memory, age, kind, luck):
        return memory, jnp.where(kind == jaxrel.FAILURE, 0.0, age)


@pytest.mark.parametrize("resolution", [None, 0.1])
def test_the_power_laws_own_likelihood_is_the_generic_one(resolution, x64):
    log = Events.from_gaps([*GAPS, [2.0, 1.0]], events=[*EVENTS, ["start", "failure"]], resolution=resolution)
    assert_allclose(Plain(1.7, 0.8).unit_log_likelihood(log), PowerLaw(1.7, 0.8).unit_log_likelihood(log), rtol=1e-10)


def test_a_state_that_events_change(x64):
    law, expected = stats.weibull_min(1.7, scale=0.8), []
    for gaps, events in zip(GAPS, EVENTS, strict=True):
        age = total = 0.0
        for gap, event in zip(gaps, events, strict=True):
            total += (law.logpdf if event == "failure" else law.logsf)(age + gap) - law.logsf(age)
            age = (age + gap) * {"pm": 0.5, "replace": 0.0}.get(event, 1.0)
        expected.append(
            (total, age, law.logsf(age) - law.logsf(age + 1) + law.logsf(age / 2 + 0.5) - law.logsf(age / 2 + 1.5))
        )
    model = Halved(1.7, 0.8)
    ahead = jaxrel.fit(model, LOG).predict(2.0, pm_times=[1.0])
    assert_allclose(np.column_stack([model.unit_log_likelihood(LOG), ahead[:, 1:]]), expected, rtol=1e-8)


def test_paths_agree_with_the_closed_forms_of_hidden_models():
    model = BrownProschan(Weibull(2.0, 1.0), 0.5, 0.3)
    by_paths = model.each_unit(expected_of_unit, LOG, horizon=3.0, pm_times=np.array([1.0, 2.0]))[1]
    assert_allclose(by_paths, model.expected_failures(LOG, 3.0, [1.0, 2.0]), rtol=3 / np.sqrt(PATHS))
    chain = MarkovSwitching(2, Exponential([3.0, 1.0]), [[0.0, 1.0], [1.0, 0.0]], [0.5, 0.5])
    fast = chain.current_causes(LOG)[:, 0]
    exact = 1.5 * 2.0 + 2 * (fast - 0.25) * (1 - np.exp(-8.0)) / 4  # a two-state chain in continuous time
    assert_allclose(
        chain.each_unit(expected_of_unit, LOG, horizon=2.0, pm_times=np.zeros(0))[1],
        exact,
        rtol=3 / np.sqrt(PATHS),
    )


def test_cost_rates_follow_from_the_process():
    assert_allclose(jaxrel.best_interval(Plain(3.0, 2.0), 4, 1).interval, 2 * (4 / 2) ** (1 / 3), rtol=1e-8)
    renewals = BrownProschan(Weibull(2.0, 1.0), 1.0, 1.0)
    assert_allclose(jaxrel.cost_rate(Renewed(2.0, 1.0), 1.5, 1, 5), jaxrel.cost_rate(renewals, 1.5, 1, 5), rtol=0.04)


def test_predictions_match_their_formulas():
    parts = jaxrel.Lifetimes([1.0, 2.0, 3.0, 2.5], [1, 0, 0, 1], [1, 4, 2, 1], columns={"load": [0.0, 1.0, 3.0, 2.0]})
    ages, counts = np.array([2.0, 3.0]), np.array([4, 2])

    def failing(scale):
        law = stats.weibull_min(2.0, scale=scale)
        return counts @ (1 - law.sf(ages + 1.5) / law.sf(ages))

    def predicted(model, data=parts):
        return jaxrel.fit(model, data).predict(1.5)[:, 1:].to_numpy()

    assert_allclose(predicted(Weibull(2.0, 4.0)), [[6, failing(4.0)]])
    stretched = 4.0 * np.exp(0.3 * (np.array([1.0, 3.0]) - 1.5))
    assert_allclose(predicted(jaxrel.Regression(Weibull(2.0, 4.0), "load", [0.3])), [[6, failing(stretched)]])
    law = stats.weibull_min(2.0, scale=4.0)
    silent = 1 - 0.6 * law.cdf(ages)
    total = counts @ ((law.sf(ages) - law.sf(ages + 1.5)) / silent)
    expected = [[6, counts @ (0.4 * law.cdf(ages) / silent), 0.6 * total, total]]
    assert_allclose(predicted(jaxrel.UnderReporting(Weibull(2.0, 4.0), 0.6)), expected)
    age = np.array([1.1, 1.1])
    assert_allclose(predicted(PowerLaw(2.0, 4.0), LOG), np.column_stack([age, ((age + 1.5) ** 2 - age**2) / 16]))
    gaps, rate, moves = Events.from_gaps([2.0]), np.array([1.0, 0.2]), np.array([[0.7, 0.3], [0.1, 0.9]])
    weights = (last := rate * np.exp(-2 * rate)) / last.sum() @ moves
    expected = [[weights @ -np.expm1(-1.5 * rate), weights @ (1 / rate), *weights]]
    assert_allclose(predicted(MarkovSwitching(2, Exponential(rate), moves, [0.5, 0.5]), gaps), expected)


class Bathtub(jaxrel.Law):
    early: Weibull
    late: Weibull

    def cumulative_hazard(self, t):
        return self.early.cumulative_hazard(t) + self.late.cumulative_hazard(t)


def test_two_laws_in_one_model_do_not_collide():
    truth = Bathtub(Weibull(0.5, 30.0), Weibull(5.0, 10.0))
    assert list(truth.values()) == ["early.shape", "early.scale", "late.shape", "late.scale"]
    model = Bathtub(Weibull(shape=0.5), Weibull(scale=10.0))
    fit = jaxrel.fit(model, truth.simulate(0, parts=256), start=truth, starts=1)
    assert (fit.model.early.shape, fit.model.late.scale) == (0.5, 10)
    for name in ("early.scale", "late.shape"):
        assert abs(fit.params[name] - truth.values()[name]) < 3 * fit.stderr[name]
