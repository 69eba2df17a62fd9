"""Forecasts against closed forms, and against each other where two engines apply."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxrel
from jaxrel import Events, Exponential, Frailty, InputError, Lifetimes, PowerLaw, Weibull
from jaxrel.forecasting.counts import ENDLESS, CountLaw

PARTS = Lifetimes([20, 50, 80, 30, 60], [0, 0, 0, 1, 1], [100, 60, 30, 1, 1], columns={"miles": [1, 2, 0, 1, 1]})
LIFE = stats.weibull_min(2, scale=120)


def risk(age, ahead):
    return 1 - LIFE.sf(np.add(age, ahead)) / LIFE.sf(age)


def chances(ahead, counts):
    return np.array([ahead.chance(count) for count in counts])


@pytest.mark.parametrize("seed", range(4))
def test_the_law_of_binomial_sums_is_their_convolution(seed):
    generator = np.random.default_rng(seed)
    trials, p = generator.integers(1, 10 ** (seed + 1), 3), generator.random((5, 3)) ** 4
    p[0] = 0, 0.5, 1
    laws = [[stats.binom.pmf(np.arange(n + 1), n, each) for n, each in zip(trials, row, strict=True)] for row in p]
    expected = np.mean([np.convolve(np.convolve(a, b), c) for a, b, c in laws], axis=0).cumsum()
    law = CountLaw.of_binomials(1.0 * trials, p)
    assert_allclose([law.at_most(n) for n in range(0, len(expected), 7)], expected[::7], atol=1e-8)
    poisson = CountLaw.of_binomials(np.array([ENDLESS]), np.array([[30.0**seed / ENDLESS]]))
    assert poisson.range(0.9) == stats.poisson.interval(0.9, 30.0**seed)


def test_reference_values(reference):
    def fitted(name, **options):
        return jaxrel.fit(Weibull(), jaxrel.read_lifetimes(reference(name), **options))

    cages, compressors = fitted("bearing_cage"), fitted("compressors")
    ahead = cages.forecast(300)
    assert ahead.expected == pytest.approx(5.058209, rel=1e-6) and abs(ahead.stock(0.95) - 12) <= 1
    assert cages.forecast(300, uncertainty="none").stock(0.95) == 9 and f"{ahead.failed} of 1,000" in ahead.notes[0]
    for shipments, expected in (((), [12.5931, 25.7436, 67.8331]), (1000, [13.1073, 27.4930, 78.5416])):
        table = compressors.forecast(5, shipments=shipments, uncertainty="none").by_period(5)
        assert_allclose(table["cumulative_expected"][[0, 1, 4]], expected, atol=6e-5)
    for exact, expected in ((False, 15.4004), (True, 28.5923)):
        chart = fitted("small_nevada", layout="nevada", exact_months=exact)
        assert chart.forecast(1, uncertainty="none").expected == pytest.approx(expected, abs=6e-5)


def test_usage_warranty_shipments_and_cost_for_parts():
    ahead = jaxrel.fit(Weibull(2, 120), PARTS).forecast(30, usage="miles", warranty=95, shipments={10: 40}, cost=5)
    each = [risk(20, 30), risk(50, 45), 0, risk(0, 20 * 220 / 190)]
    assert ahead.expected == pytest.approx(np.dot([100, 60, 30, 40], each))
    assert ahead.units["unit"].to_list() == ["row 1", "row 0", "new at 10", "row 2"]
    assert_allclose(ahead.cost, 5 * np.array([ahead.expected, ahead.lower, ahead.upper]))
    table = ahead.by_period(3)
    assert table["expected"].sum() == pytest.approx(ahead.expected) and table["cumulative_upper"][-1] == ahead.upper
    assert f"A stock of {ahead.stock(0.9):g}" in ahead.summary(0.9)


@pytest.mark.slow
def test_replaced_parts_of_constant_hazard_fail_as_a_poisson_process():
    ahead = jaxrel.fit(Exponential(0.02), PARTS).forecast(50, replace=True)
    assert ahead.expected == pytest.approx(190, abs=1) and ahead.units["expected"].sum() == pytest.approx(
        ahead.expected
    )
    assert_allclose(chances(ahead, [170, 190, 210]), stats.poisson.cdf([170, 190, 210], 190), atol=0.03)
    shorter = ahead.versus(horizon=49)  # on common random numbers, only the last day's failures differ
    assert shorter.expected == pytest.approx(-3.8, abs=0.2) and (shorter.lower, shorter.upper) == (-7, -1)


def test_frailty_gives_each_unit_a_negative_binomial_count():
    log, cum_hazard = Events.from_gaps([[2, 1, 1, 0.5, 0.5]]), (5 / 2) ** 1.5
    ahead, more = jaxrel.fit(Frailty(PowerLaw(1.5, 2), 0.5), log).forecast(3, refits=4000), (8 / 2) ** 1.5 - cum_hazard
    law = stats.nbinom(2 + 5, (2 + cum_hazard) / (2 + cum_hazard + more))
    assert_allclose([ahead.expected, ahead.units["chance"][0]], [law.mean(), law.sf(0)], rtol=1e-6)
    assert_allclose(chances(ahead, range(12)), law.cdf(range(12)), atol=0.015)


@pytest.mark.slow
@pytest.mark.parametrize(
    "model",
    [
        jaxrel.BrownProschan(Weibull(2.5, 120), 0.6),
        jaxrel.VirtualAge(Weibull(2.5, 150), 0.3, 0.6),
        Frailty(jaxrel.BrownProschan(Weibull(2.5, 120), 0.6), 0.5),
    ],
    ids=lambda model: model.name,
)
def test_paths_agree_with_predictions_and_more_pms_pay(model):
    fit = jaxrel.fit(model, model.simulate(0, units=5, pm_times=[100, 200, 300], until=350))
    ahead = fit.forecast(200, pm_every=80, cost=10, pm_cost=1)
    predicted = fit.predict(200, [80, 160]).join(ahead.units, on="unit")
    assert_allclose(predicted["expected"], predicted["expected_failures"], rtol=0.06)
    more, same = ahead.versus(pm_every=40), ahead.versus(pm_times=[80, 160])
    assert more.expected < 0 < more.chance_fewer - 0.5 and more.cost[0] == pytest.approx(10 * more.expected + 10)
    assert (same.expected, same.lower, same.upper) == (0, 0, 0)


@pytest.mark.slow
def test_hidden_causes_and_new_installs_follow_the_chains_generator():
    from scipy.linalg import expm

    rate, moves = np.array([0.1, 0.01]), np.array([[0.7, 0.3], [0.2, 0.8]])
    model, log = jaxrel.MarkovSwitching(2, Exponential(rate), moves, [0.5, 0.5]), Events.from_gaps([[3, 8, 2, 4]])
    generator = np.block([[rate[:, None] * (moves - np.eye(2)), np.diag(rate)], [np.zeros((2, 4))]])
    expected = model.current_causes(log)[0] @ expm(100 * generator)[:2, 2:] + 3 * expm(60 * generator)[:2, 2:].mean(
        axis=0
    )
    assert_allclose(jaxrel.fit(model, log).forecast(100, shipments={40: 3}).by_mode()["expected"], expected, rtol=0.03)


@pytest.mark.slow
@pytest.mark.parametrize(
    "model",
    [
        jaxrel.UnderReporting(Weibull(2, 120), 0.6),
        jaxrel.CompetingModes(Weibull([1.2, 3], [300, 120])),
        jaxrel.MixedPopulation(2, Weibull([1.5, 4], [40, 150]), [0.3, 0.7]),
        jaxrel.Threshold(Weibull(2, 100), 25),
        Frailty(Weibull(2, 120), 0.5, "miles"),
        jaxrel.Regression(Weibull(2, 120), "miles", [0.3]),
    ],
    ids=lambda model: model.name,
)
def test_the_exact_law_of_parts_is_that_of_their_paths(model, x64):
    fit = jaxrel.fit(model, PARTS)
    ahead, predicted = fit.forecast(40, refits=4000), fit.predict(40)
    assert ahead.expected == pytest.approx(
        predicted["expected_reports" if model.forecasting().hides_failures else "expected_failures"][0], 1e-4
    )
    own = ahead._groups[0]
    paths = own.engine.outcomes(own.draws.values, own.end, simulated=True)
    assert_allclose(
        [paths.law(0, 0).at_most(n) for n in (ahead.lower, ahead.expected)],
        chances(ahead, [ahead.lower, ahead.expected]),
        atol=0.03,
    )
    if ahead.modes:
        assert_allclose(ahead.by_mode()["expected"], paths.cumulative[:, 1:, 0].mean(axis=0), rtol=0.03)


def test_too_little_data_is_said_and_spoils_no_other_group():
    time = np.append(np.random.default_rng(0).weibull(2, 30), [0.5, 1, 1])
    parts = Lifetimes(np.minimum(time, 1), time < 1, columns={"lot": ["a"] * 30 + ["b"] * 3})
    fits = jaxrel.fit(Weibull(), parts, by="lot")
    ahead, known = fits.forecast(0.3), fits.forecast(0.3, uncertainty="none")
    assert np.isnan(ahead.upper[1]) and "too little data" in ahead.notes[1][0] and "too little" in ahead.summary()
    assert ahead.upper[0] - ahead.lower[0] > known.upper[0] - known.lower[0]
    for options, message in (
        ({"pm_every": 1e-1}, "PM plan"),
        ({"usage": [1, 2]}, "usage"),
        ({"shipments": 0.5}, "whole"),
    ):
        with pytest.raises(InputError, match=message):
            fits.forecast(0.3, **options)


def test_a_back_test_fits_the_earlier_data_and_counts_the_rest():
    log = Events.from_gaps(
        [[2, 3, 1, 3, 1], [1, 3, 1, 2, 1], [1, 1]], events=[["failure"] * 4 + ["end"]] * 2 + [["failure"] * 2]
    )
    found = jaxrel.fit(PowerLaw(shape=1), log).backtest(2.5, uncertainty="none")
    assert (found.actual, found.by_period(2)["actual"].to_list()) == (2, [0, 2]) and "1 units" in found.forecast.notes[
        1
    ]
    assert found.forecast.expected == pytest.approx(6 / 13 * 5) and "inside" in found.summary()
    parts = Lifetimes([1, 2, 3, 7, 9, 10], [1, 1, 1, 1, 1, 0], [1, 1, 1, 1, 1, 5])
    found = jaxrel.fit(Exponential(), parts).backtest(4, uncertainty="none")
    assert found.actual == 2 and found.forecast.expected == pytest.approx(7 * -np.expm1(-4 * 3 / 48))


def test_with_nothing_in_service_it_says_so():
    fit = jaxrel.fit(Exponential(), jaxrel.Lifetimes([1.0, 2.0, 3.0]))
    idle, shipped = (fit.forecast(1, uncertainty="none", shipments=count) for count in (0, 10))
    assert idle.expected == 0 and "No part is still in service" in idle.summary()
    assert shipped.expected == pytest.approx(10 * -np.expm1(-0.5)) and "No part" not in shipped.summary()


def test_a_warranty_chart_is_cut_by_its_calendar(tmp_path):
    (tmp_path / "a.csv").write_text("ship_month,shipped,Jul,Aug,Sep\nJun,220,2,6,9\nJul,260,,3,7\nAug,180,,,1\n")
    found = jaxrel.fit(Exponential(), jaxrel.read_lifetimes(tmp_path / "a.csv", layout="nevada")).backtest(
        1, uncertainty="none"
    )
    assert found.actual == 16 and found.forecast.expected == pytest.approx((212 + 257) * 11 / (220 + 218 + 260))


@pytest.mark.slow
def test_each_of_many_units_expects_what_the_exact_recursion_gives():
    truth = jaxrel.BrownProschan(jaxrel.Weibull(2.5, 120), 0.6)
    log = truth.simulate(0, units=2100, pm_times=[100, 200, 300], until=400)
    ahead = jaxrel.fit(truth, log).forecast(300, pm_times=[30, 120, 210], uncertainty="none")
    found = ahead.units.sort(ahead.units["unit"].cast(int))["expected"].to_numpy()
    errors = found / truth.expected_failures(log, 300, [30, 120, 210]) - 1
    assert abs(errors.mean()) < 0.002 and errors.std() < 0.02


def test_a_draw_whose_hazard_overflows_spoils_no_range():
    own = jaxrel.fit(jaxrel.PowerLaw(), jaxrel.Events.from_gaps([[194.0, 15.0]]))
    ahead = own.forecast(60.0)
    assert 0 <= ahead.lower < ahead.upper
