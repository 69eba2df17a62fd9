import itertools

import jax
import numpy as np
import oracles
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import logsumexp

import jaxrel
from jaxrel import BrownProschan, Events, InputError, LogNormal, PowerLaw, Weibull
from jaxrel.data.packing import traced_layout
from jaxrel.fitting.problem import Problem
from jaxrel.inference.goodness import misfit_after_pm
from jaxrel.models.base.likelihood import traced_sample

GAPS = [0.4, 0.3, 0.9, 0.2, 0.0, 0.7, 0.5, 0.6, 0.3, 0.8, 0.4]
EVENTS = ["failure", "pm", "pm", "failure", "pm", "failure", "replace", "pm", "failure", "pm", "end"]
LOG = Events.from_gaps(GAPS, events=EVENTS)
TRUTH = BrownProschan(Weibull(2.0, 1.0), 0.5)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("law", "peer"), [(Weibull(2.3, 1.1), stats.weibull_min(2.3, scale=1.1)), (LogNormal(0, 0.5), stats.lognorm(0.5))]
)
def test_likelihood_outcomes_and_age_match_enumeration(x64, law, peer):
    for pm, repair in itertools.product((0.0, 0.35, 1.0), (0.0, 0.6, 1.0)):
        model = BrownProschan(law, pm, repair)
        outcomes, logs, ages = oracles.maintenance_outcomes(peer, pm, repair, GAPS, EVENTS)
        assert_allclose(model.log_likelihood(LOG), logsumexp(logs), rtol=1e-12)
        assert_allclose(model.smooth(LOG)[0], oracles.shares(logs) @ outcomes, atol=1e-12)
        assert_allclose(model.current_age(LOG).mean(), oracles.shares(logs) @ ages)


@pytest.mark.slow
def test_the_excess_after_pm_matches_enumeration():
    def log_chance(rows, last_gap):
        """Of the first rows, and then of no failure for `last_gap`."""
        gaps, events = [*GAPS[:rows], last_gap], [*EVENTS[:rows], "end"]
        return logsumexp(oracles.maintenance_outcomes(stats.weibull_min(2.3, scale=1.1), 0.35, 0.6, gaps, events)[1])

    excess, variance, weight = 0.0, 0.0, 0.0
    for row, (gap, event) in enumerate(zip(GAPS, EVENTS, strict=True)):
        later = weight * np.exp(log_chance(row, gap) - log_chance(row, 0.0))
        excess += later * (event == "failure") - (weight - later)
        variance += (weight**2 - later**2) / 2
        weight = {"pm": 1.0, "replace": 0.0}.get(event, later)
    twice = Events.from_gaps([GAPS, GAPS], events=EVENTS)
    fit = jaxrel.fit(BrownProschan(Weibull(2.3, 1.1), 0.35, 0.6), twice)
    assert_allclose(fit._fitted.diagnostic(misfit_after_pm), 2 * excess / np.sqrt(2 * variance))


def test_plain_em_never_goes_down(x64):
    data = TRUTH.simulate(0, pms=20, failures_per_pm=3)
    model = BrownProschan(perfect_repair=None).bind(data)
    problem, layout = Problem.of(model), traced_layout(data, model.known_extents(data))
    step = jax.jit(lambda x: problem.objective(traced_sample(model, data, layout), jax.numpy.ones(4), 0.0).em_step(x))
    for start in np.random.default_rng(0).uniform([-1, -2, 0.1, 0.1], [2, 2, 0.9, 0.9], (10, 4)):
        x, logliks = start, []
        for _ in range(60):
            loglik, x = step(x)
            logliks.append(loglik)
        assert np.diff(logliks).min() > -1e-10 and logliks[-1] > logliks[0] + 1


@pytest.mark.parametrize(
    ("name", "model", "expected", "loglik"),
    [
        ("offroad_engines", BrownProschan(), [2.288366, 17429.23, 0.767281, 0], -2121.55829),
        ("offroad_engines", BrownProschan(perfect_pm=1), [2.151327, 16777.71, 1, 0], -2124.59524),
        ("offroad_engines", BrownProschan(perfect_repair=None), [3.248857, 15606.21, 0.777819, 0.454066], -2103.45420),
        ("amc_ambassador", BrownProschan(perfect_repair=None), [1.594854, 90.6156, np.nan, 0.983438], -94.37058),
        ("halfbeak", PowerLaw(), [2.76031, 5447.256], -461.98581),
        ("valve_seats", PowerLaw(), [1.399579, 553.643], -346.49030),
    ],
)
def test_reference_values(reference, name, model, expected, loglik):
    fit = jaxrel.fit(model, jaxrel.read_events(reference(name)))
    assert_allclose(list(fit.params.values()), expected, rtol=3e-6)
    assert_allclose(fit.loglik, loglik, atol=6e-6)


def test_valve_seats_mean_cumulative(reference):
    curve = jaxrel.mean_cumulative(jaxrel.read_events(reference("valve_seats")))
    assert_allclose([curve([377, 653]), curve.stderr_at([377, 653])], [[0.659, 1.543], [0.132, 0.312]], atol=5e-4)


def test_mean_cumulative_with_late_starts_matches_the_direct_sums():
    generator = np.random.default_rng(0)
    start, end = generator.uniform(0, 2, 15), generator.uniform(3, 6, 15)
    times = [np.sort(generator.uniform(a, b, generator.poisson(3))) for a, b in zip(start, end, strict=True)]
    gaps = [np.diff([0, a, *t, b]) for a, t, b in zip(start, times, end, strict=True)]
    curve = jaxrel.mean_cumulative(
        Events.from_gaps(gaps, events=[["start", *["failure"] * len(t), "end"] for t in times])
    )
    steps = np.sort(np.concatenate(times))
    watched, failed = (start[:, None] < steps) & (steps <= end[:, None]), np.array([np.isin(steps, t) for t in times])
    risk = watched.sum(axis=0)
    assert_allclose(curve.estimate, np.cumsum(1 / risk))
    assert_allclose(
        curve.stderr**2, np.sum(np.cumsum(watched / risk * (failed - 1 / risk), axis=1) ** 2, axis=0), atol=1e-12
    )


def test_power_law_closed_form_late_start_and_trend_tests(x64):
    times = np.array([3.0, 7.0, 9.0, 10.5, 11.0])
    data = Events.from_gaps(np.diff([0, *times, 12]), events=["failure"] * 5 + ["end"])
    shape = 5 / np.log(12 / times).sum()
    assert_allclose(list(jaxrel.fit(PowerLaw(), data).params.values()), [shape, 12 / 5 ** (1 / shape)])
    late = Events.from_gaps(np.diff([0, 2, *times, 12]), events=["start"] + ["failure"] * 5 + ["end"])
    expected = np.log(2 * times / 25).sum() - (144 - 4) / 25
    assert_allclose(
        [model.log_likelihood(late) for model in (PowerLaw(2, 5), BrownProschan(Weibull(2, 5), 0))], expected
    )
    assert_allclose(jaxrel.trend_test(data).statistic, (times.mean() - 6) / (12 / np.sqrt(60)))
    handbook = jaxrel.trend_test(Events.from_gaps(np.diff([0, *times])), "mil-hdbk-189")
    assert_allclose([handbook.df, handbook.p_value], [8, 2 * stats.chi2.cdf(2 * np.log(11 / times).sum(), 8)])


def test_expected_failures_match_a_plain_simulation():
    for repair in (0.0, 0.4):
        model, generator = BrownProschan(Weibull(2.3, 1.1), 0.35, repair), np.random.default_rng(0)
        now = model.current_age(LOG)
        age, counts = generator.choice(now.ages[0], 200_000, p=now.probabilities[0]), np.zeros(200_000)
        for length in (0.5, 1.0, 0.5):
            left = np.full(len(age), length)
            while left.any():
                wait = 1.1 * ((age / 1.1) ** 2.3 + generator.exponential(size=len(age))) ** (1 / 2.3) - age
                failed = wait < left
                counts, age, left = counts + failed, age + np.minimum(wait, left), np.maximum(left - wait, 0)
                age[failed & (generator.random(len(age)) < repair)] = 0
            age[generator.random(len(age)) < 0.35] = 0
        assert abs(model.expected_failures(LOG, 2.0, [0.5, 1.5])[0] - counts.mean()) < 4 * stats.sem(counts)


def test_simulators_keep_their_plans():
    calendar = TRUTH.holding(perfect_pm=1.0).simulate(0, units=3000, pm_times=[1.0, 3.0], until=3.5)
    frame = calendar.to_frame()
    assert_allclose(frame.filter(frame["event"] != "failure")["time"].to_numpy().reshape(-1, 3), [[1, 3, 3.5]] * 3000)
    assert abs(calendar.failures.mean() - 5.25) < 4 * np.sqrt(5.25 / 3000)
    again = TRUTH.simulate(1, like=calendar).to_frame()
    assert_allclose(again.filter(event="pm")["time"], frame.filter(event="pm")["time"])
    counted = TRUTH.simulate(0, pms=2, failures_per_pm=2).to_frame()
    assert counted["event"].to_list() == ["failure", "failure", "pm"] * 2 + ["failure"] * 2


def test_notes_and_the_summary():
    flat = BrownProschan(Weibull(1.0, 0.3), 0.5).simulate(0, pms=8, failures_per_pm=2)
    gaps, kinds = (
        [flat.gap, np.sqrt(np.arange(1, 21)) - np.sqrt(np.arange(20))],
        [flat.to_frame()["event"], ["failure"] * 20],
    )
    fits = jaxrel.fit(BrownProschan(), Events.from_gaps(gaps, events=kinds), by="unit")
    assert any("poorly determined" in note for note in fits["0"].notes)
    assert (
        np.isnan(fits.params["perfect_pm"][1]) and fits.df.tolist() == [3, 2] and np.isfinite(fits.stderr["shape"][1])
    )
    assert "perfect_pm cannot be estimated" in fits["1"].notes[0] and "perfect_repair" in fits["1"].notes[0]
    assert "PM always renews" in fits["0"].summary() and "PM does nothing" in fits["0"].summary()


def test_a_large_pool_of_unlike_units_is_the_sum_of_its_units(x64):
    parts = [
        TRUTH.simulate(n, units=units, pms=pms, failures_per_pm=2) for n, (units, pms) in enumerate([(60, 3), (1, 250)])
    ]
    gap, kind = (np.concatenate([getattr(each, name) for each in parts]) for name in ("gap", "kind"))
    whole = Events(gap, kind, np.append(parts[0].offsets, len(gap)))
    assert_allclose(jaxrel.fit(TRUTH, whole, starts=1).loglik, sum(TRUTH.log_likelihood(each) for each in parts))


def test_what_cannot_be_modelled_is_refused_by_row():
    with pytest.raises(InputError, match="unit 0, event 0: a failure at age zero"):
        jaxrel.fit(BrownProschan(), Events.from_gaps([0.0, 1.0]))
    with pytest.raises(InputError, match="event 0: a late start hides the maintenance"):
        jaxrel.fit(BrownProschan(), Events.from_gaps([1.0, 1.0], events=["start", "failure"]))
    with pytest.raises(InputError, match="after its unit's end"):
        Events.from_gaps([1.0, 1.0], events=["end", "failure"])


@pytest.mark.slow
def test_default_starts_reach_the_maximum_where_pm_is_useless():
    data = BrownProschan(Weibull(2.0, 2.1), 0.0).simulate(0, units=128, pms=10, failures_per_pm=8)
    free, held = (jaxrel.fit(model, data, by="unit") for model in (BrownProschan(), PowerLaw()))
    assert np.all(free.loglik > held.loglik - 1e-5)
