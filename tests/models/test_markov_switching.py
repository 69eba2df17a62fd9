import jax
import numpy as np
import oracles
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats
from scipy.special import logsumexp

import jaxrel
from jaxrel import Events, Exponential, InputError, MarkovSwitching, Weibull

RATE, TRANSITION, INITIAL = np.array([0.1, 0.01]), np.array([[0.2, 0.8], [0.6, 0.4]]), np.array([0.3, 0.7])
TRUTH = MarkovSwitching(2, Exponential(RATE), TRANSITION, INITIAL)
PROSCHAN = {
    "7908": -125.2965,
    "7910": -84.5646,
    "7912": -150.1775,
    "7913": -142.8009,
    "7915": -50.1359,
    "8044": -64.3120,
}


@pytest.fixture(scope="module")
def gaps():
    return TRUTH.simulate(0, units=12, failures=32).gap.reshape(12, 32)


@pytest.fixture(scope="module")
def fits(gaps):
    return jaxrel.fit(MarkovSwitching(), Events.from_gaps(gaps), by="unit")


@pytest.mark.slow
def test_proschan_from_any_seed(reference):
    log = jaxrel.read_events(reference("proschan"), unit="aircraft", gap="hours")
    for seed in range(10):
        fits = jaxrel.fit(MarkovSwitching(), log, by="unit", seed=seed)
        assert_allclose([fits[name].loglik for name in PROSCHAN], list(PROSCHAN.values()), atol=6e-5)
    one = fits["7910"]
    assert_allclose(one.params["rate"], [0.027702, 0.004329], atol=1e-6)
    assert one.boundary["transition"].tolist() == [[False, False], [True, True]]
    assert np.isfinite(one.stderr["rate"]).all() and np.isfinite(one.stderr["transition"][0]).all()
    assert np.isnan(one.stderr["transition"][1]).all() and "boundary" in one.notes[0]
    assert fits["7917"].status == "too_little_data"
    published = jaxrel.select_states(log, by="unit", method="wald", max_states=2).to_frame()
    statistics = dict(published.select("group", "statistic 1 v 2").rows())
    assert_allclose([statistics[name] for name in ("7910", "7913", "8044")], [5.83, 4.48, 4.05], atol=0.006)


def test_lanl_fleet(reference):
    fit = jaxrel.fit(MarkovSwitching(), jaxrel.read_events(reference("lanl_fleet"), cause=None))
    assert_allclose(fit.loglik, -70901.893, atol=6e-4)
    assert_allclose(fit.params["rate"], [0.00553536, 0.0001093], rtol=1e-4)
    with pytest.raises(InputError, match="6 causes.*cause=None"):
        jaxrel.fit(MarkovSwitching(), jaxrel.read_events(reference("lanl_fleet")))


def test_tails_causes_pms_and_replacements_match_enumeration(x64):
    model, law = (
        MarkovSwitching(2, Weibull([0.8, 2.0], [3.0, 9.0]), TRANSITION, INITIAL),
        stats.weibull_min([0.8, 2.0], scale=[3, 9]),
    )
    events = ["failure", "pm", "failure", "failure", "replace", "failure", "end"]
    data = Events.from_gaps([2.0, 3.0, 4.0, 1.0, 5.0, 6.0, 2.5], events=events, causes=[-1, -1, -1, 0, -1, -1, -1])
    first = oracles.chain_paths(
        INITIAL, TRANSITION, [law.logpdf(2), law.logpdf(7), law.logpdf(1) + [0, -np.inf], law.logsf(5)]
    )
    second = oracles.chain_paths(INITIAL, TRANSITION, [law.logpdf(6), law.logsf(2.5)])
    assert_allclose(model.log_likelihood(data), logsumexp(first[1]) + logsumexp(second[1]))
    assert_allclose(model.smooth(data)[0, [0, 2, 3, 4], 1], oracles.shares(first[1]) @ first[0], atol=1e-14)
    assert (
        model.most_likely_causes(data)[0, [0, 1, 2]].tolist()
        == np.insert(first[0][np.argmax(first[1])], 1, -1)[:3].tolist()
    )
    now = np.bincount(second[0][:, 1], oracles.shares(second[1]))
    assert_allclose(model.current_causes(data)[0], now)
    assert_allclose(model.filter(data)[0, -1], now)
    ahead = model.next_failure(data)
    assert_allclose(ahead.sf(4.0), now @ (law.sf(6.5) / law.sf(2.5)))
    assert_allclose(
        ahead.mean(), integrate.quad(lambda t: now @ (law.sf(2.5 + t) / law.sf(2.5)), 0, np.inf)[0], rtol=1e-7
    )


def test_gradient_and_hessian_match_finite_differences(x64, gaps):
    x, build = jaxrel.unconstrain(MarkovSwitching(), TRUTH)
    data = Events.from_gaps(gaps[0])

    def plain(x):
        p = 1 / (1 + np.exp(-x[2:]))
        return oracles.chain_loglik(np.exp(x[:2]), [[p[0], 1 - p[0]], [p[1], 1 - p[1]]], [p[2], 1 - p[2]], gaps[0])

    slope = jax.jit(jax.grad(lambda x: build(x).log_likelihood(data)))
    assert_allclose(slope(x), oracles.gradient(plain, x), atol=1e-7)
    assert_allclose(jax.jit(jax.jacfwd(slope))(x), oracles.hessian(plain, x), atol=1e-4)


def test_standard_errors_invert_the_numerical_hessian(fits, gaps):
    unit = int(np.argmin(fits.boundary["transition"].any(axis=(1, 2))))
    fit = fits[unit]
    rate, transition, initial = fit.params.values()

    def loglik(x):
        return oracles.chain_loglik(rate * x[:2], [[x[2], 1 - x[2]], [x[3], 1 - x[3]]], initial, gaps[unit])

    errors = np.sqrt(np.diag(np.linalg.inv(-oracles.hessian(loglik, [1, 1, *transition[:, 0]]))))
    assert_allclose([*fit.stderr["rate"] / rate, *fit.stderr["transition"][:, 0]], errors, rtol=1e-3)
    limits = fits.confint(method="wald")
    assert (
        np.nanmin(limits["rate"]) > 0 and np.nanmin(limits["transition"]) >= 0 and np.nanmax(limits["transition"]) <= 1
    )


def test_batched_equals_one_at_a_time_and_seconds_equal_years(fits, gaps):
    for unit in (0, 7):
        alone = jaxrel.fit(MarkovSwitching(), Events.from_gaps(gaps[unit]))
        assert_allclose(alone.loglik, fits.loglik[unit], atol=1e-7)
        assert_allclose(alone.loglik, oracles.chain_loglik(*alone.params.values(), gaps[unit]), atol=1e-6)
    for factor in (31_557_600.0, 1e-9):
        scaled = jaxrel.fit(MarkovSwitching(), Events.from_gaps(gaps * factor), by="unit")
        assert_allclose(scaled.params["rate"] * factor, fits.params["rate"], rtol=1e-4)
        assert_allclose(scaled.loglik + 32 * np.log(factor), fits.loglik, atol=1e-6)
    assert (np.diff(fits.params["rate"]) < 0).all()


def test_bad_units_get_a_status_and_leave_the_rest_alone(fits, gaps):
    spoiled = gaps.copy()
    spoiled[1, 5] = 0
    found = jaxrel.fit(MarkovSwitching(), Events.from_gaps(spoiled, [32, 32, 2, 0, *[32] * 8]), by="unit")
    assert found.status[:5].tolist() == ["converged", "unbounded", "too_little_data", "too_little_data", "converged"]
    assert np.isnan(found.params["rate"][1:4]).all() and np.isnan(found.loglik[1:4]).all()
    assert "resolution" in found.notes[1][0]
    assert_allclose(found.params["rate"][4:], fits.params["rate"][4:], rtol=1e-9)


def test_a_step_limit_is_never_converged(gaps):
    assert set(jaxrel.fit(MarkovSwitching(), Events.from_gaps(gaps), by="unit", max_steps=3).status) == {"max_steps"}


def test_the_plain_path_gives_the_same_fits(fits, gaps, monkeypatch):
    monkeypatch.setenv("JAXREL_PLAIN", "1")
    assert_allclose(jaxrel.fit(MarkovSwitching(), Events.from_gaps(gaps), by="unit").loglik, fits.loglik, atol=1e-7)


def test_underflow_hands_the_lane_to_log_space():
    generator, stuck = np.random.default_rng(0), [[1.0, 0.0], [0.0, 1.0]]
    gaps = generator.exponential([[1e-3], [1e3]] * 3, (6, 32))
    fit = jaxrel.fit(MarkovSwitching(transition=stuck), Events.from_gaps(gaps))
    assert fit.status == "converged"
    assert_allclose(fit.params["rate"], [1 / gaps[::2].mean(), 1 / gaps[1::2].mean()], rtol=1e-6)
    assert_allclose(fit.params["initial"], 0.5, atol=1e-6)


@pytest.mark.slow
def test_stationary_start_partly_fixed_rates_and_a_coarse_clock(gaps):
    rounded = np.diff(np.floor(np.cumsum(gaps, axis=1)), prepend=0.0)
    model = MarkovSwitching(lifetime=Exponential([0.01, None]), initial="stationary")
    fit = jaxrel.fit(model, Events.from_gaps(rounded, resolution=1.0), starts=4)
    rate, transition, initial = fit.params.values()
    assert fit.status == "converged" and rate[0] == 0.01 and fit.stderr["rate"][0] == 0 and (rounded == 0).any()
    assert_allclose(initial @ transition, initial)

    def loglik(x):
        rates, moves, total = np.array([0.01, x[0]]), np.array([[x[1], 1 - x[1]], [x[2], 1 - x[2]]]), 0.0

        def chance(gap):
            """The density under a triangular weight is the second difference of F's integral."""
            tail = [np.exp(-rates * t) / rates for t in (gap - 1, gap, gap + 1)]
            return tail[0] - 2 * tail[1] + tail[2] if gap else 1 - tail[1] + tail[2]

        for unit in rounded:
            weights = np.array([x[2], 1 - x[1]]) / (x[2] + 1 - x[1])
            for gap in unit:
                weights = weights * chance(gap)
                total, weights = total + np.log(weights.sum()), weights / weights.sum() @ moves
        return total

    best = [rate[1], *transition[:, 0]]
    assert_allclose(loglik(best), fit.loglik)
    assert_allclose(oracles.gradient(loglik, best, 1e-6), 0, atol=1e-3)


def test_recorded_causes_name_the_states_and_give_the_closed_form():
    generator = np.random.default_rng(1)
    causes = generator.integers(3, size=(4, 32))
    gaps = generator.exponential(np.array([50.0, 1.0, 7.0])[causes])
    fit = jaxrel.fit(
        MarkovSwitching(3), Events.from_gaps(gaps, causes=np.array(["bearing", "seal", "valve"])[causes]), starts=2
    )
    assert_allclose(fit.params["rate"], [1 / gaps[causes == n].mean() for n in range(3)], rtol=1e-9)
    moves = np.histogram2d(causes[:, :-1].ravel(), causes[:, 1:].ravel(), 3)[0]
    assert_allclose(fit.params["transition"], moves / moves.sum(axis=1, keepdims=True), rtol=1e-9)


@pytest.mark.slow
def test_weibull_states_are_recovered_and_spikes_are_never_returned():
    truth = MarkovSwitching(2, Weibull([0.8, 3.0], [2.0, 40.0]), TRANSITION, INITIAL)
    gaps = truth.simulate(0, units=3, failures=256).gap.reshape(3, -1).copy()
    gaps[1], gaps[2, :8] = np.tile([3.0, 7.0], 128), 11.0
    fits = jaxrel.fit(MarkovSwitching(lifetime=Weibull()), Events.from_gaps(gaps), by="unit", starts=8)
    assert fits.status.tolist() == ["converged", "unbounded", "converged"]
    assert_allclose(fits.params["shape"][[0, 2]], [[0.8, 3.0]] * 2, rtol=0.3)


def test_life_after_n_failures():
    for n in (0, 1, 5):
        weights = INITIAL @ np.linalg.matrix_power(TRANSITION, n)
        assert_allclose(TRUTH.life_after(n).cdf(20.0), weights @ -np.expm1(-20 * RATE))
    assert_allclose(TRUTH.stationary_weights(), [3 / 7, 4 / 7])
    assert_allclose(TRUTH.life_after(10**9).weights, [3 / 7, 4 / 7])
    assert_allclose(TRUTH.holding(transition=[[0, 1], [1, 0]]).stationary_weights(), 0.5)


def test_the_simulator_follows_the_chain():
    data = TRUTH.simulate(0, units=2000, failures=32, recorded=1.0)
    causes, gaps = data.cause.reshape(2000, 32), data.gap.reshape(2000, 32)
    assert stats.binomtest(int(causes[:, 0].sum()), 2000, 0.7).pvalue > 1e-3
    assert_allclose([causes[:, 1:][causes[:, :-1] == n].mean() for n in (0, 1)], TRANSITION[:, 1], atol=0.012)
    assert stats.kstest((gaps * RATE[causes]).ravel(), "expon").pvalue > 1e-3


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: MarkovSwitching(0), "states"),
        (lambda: MarkovSwitching(500), "limit"),
        (lambda: MarkovSwitching(transition=[[0.5, 0.5], [0.5, 0.6]]), "row 1 of transition must sum to 1"),
        (lambda: MarkovSwitching(3, transition=TRANSITION), "transition must have shape"),
        (lambda: MarkovSwitching(initial=[1.5, -0.5]), "initial must lie between"),
        (lambda: MarkovSwitching(2, Exponential([1, 2, 3])), "rate must have shape"),
        (lambda: Exponential(-1), "rate must be positive"),
        (lambda: Events.from_gaps([[1, 2], [3, -4]]), r"gaps\[1, 1\].*negative"),
        (lambda: Events.from_gaps([1, np.nan]), "missing"),
        (lambda: Events.from_gaps([1, np.inf]), "infinite"),
        (lambda: Events.from_gaps([[1, 2]], [3]), r"lengths\[0\]"),
        (lambda: MarkovSwitching().log_likelihood(Events.from_gaps([1.0])), "no value for rate"),
        (lambda: jaxrel.fit(MarkovSwitching(), jaxrel.Lifetimes([1.0])), "needs Events"),
        (lambda: jaxrel.fit(MarkovSwitching(), Events.from_gaps([1.0]), by="plant"), "no column 'plant'"),
        (lambda: jaxrel.fit(MarkovSwitching, Events.from_gaps([1.0])), r"MarkovSwitching\(\)"),
    ],
)
def test_bad_input_is_named(make, message):
    with pytest.raises(InputError, match=message):
        make()
