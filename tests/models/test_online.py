"""Events taken one at a time against the batch filter, and hidden paths against enumeration."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from oracles import chain_paths, maintenance_outcomes, renewal_paths, shares
from scipy import stats

import jaxrel
from jaxrel import END, FAILURE, PM, BrownProschan, Events, Exponential, Frailty, InputError, MarkovSwitching, Weibull

GAPS = np.array([[0.7, 0.4, 0.5, 0.3, 0.9, 0.2, 0.6, 0.4], [1.1, 0.2, 0.3, 0.8, 0.1, 0.5, 0.7, 0.3]])
WORDS = np.array(
    [
        ["failure", "pm", "failure", "pm", "failure", "pm", "failure", "end"],
        ["pm", "failure", "replace", "failure", "pm", "pm", "failure", "pm"],
    ]
)
CHAIN = MarkovSwitching(2, Weibull([1.5, 2.5], [0.4, 1.2]), [[0.7, 0.3], [0.4, 0.6]], [0.3, 0.7])
RENEWING, LAW = BrownProschan(Weibull(2.0, 1.0), 0.4), stats.weibull_min(2.0)
MODELS = {
    "markov": CHAIN,
    "pm": RENEWING,
    "repair": BrownProschan(Weibull(2.0, 1.0), 0.4, 0.3),
    "virtual-age": jaxrel.VirtualAge(Weibull(2.0, 1.0), 0.3, 0.6, "last"),
    "frail-power-law": Frailty(jaxrel.PowerLaw(1.5, 1.0), 0.5),
    "frail-pm": Frailty(RENEWING, 0.5),
    "frail-markov": Frailty(CHAIN, 0.01),
    "regression": jaxrel.Regression(RENEWING, "load", 0.4),
    "frail-regression": Frailty(jaxrel.Regression(jaxrel.PowerLaw(1.5, 1.0), "load", 0.4), 2.0),
}


def log_of(rows=8, **options):
    return Events.from_gaps(GAPS[:, :rows], events=WORDS[:, :rows], columns={"load": [0.0, 1.0]}, **options)


def one_at_a_time(model, **options):
    belief, kinds = model.belief(log_of(2, **options)), log_of().kind.reshape(GAPS.shape)
    for row in range(2, 8):
        belief = model.update(belief, GAPS[:, row], kinds[:, row])
    return belief


@pytest.mark.parametrize("resolution", [None, pytest.param(0.1, marks=pytest.mark.slow)])
@pytest.mark.parametrize("name", [pytest.param(n, marks=[pytest.mark.slow] * ("frail" in n)) for n in MODELS])
def test_events_one_at_a_time_give_the_batch_likelihood(name, resolution, x64):
    model, log = MODELS[name], log_of(resolution=resolution)
    belief = one_at_a_time(model, resolution=resolution)
    assert_allclose(belief.loglik, model.unit_log_likelihood(log), rtol=1e-6)
    assert_allclose(belief.probabilities.sum(axis=1), 1)
    assert not belief.merged.any()
    if "frail" in name:
        factors = model.unit_heterogeneity().factors(log)
        assert_allclose(
            [belief.factor, belief.factor_variance + belief.factor**2],
            [factors.moment(1), factors.moment(2)],
            rtol=1e-5,
        )


def test_beliefs_are_those_of_the_batch_filter_and_of_enumeration():
    assert_allclose(one_at_a_time(CHAIN).probabilities, CHAIN.current_causes(log_of()))
    belief = one_at_a_time(MODELS["repair"])
    for unit in range(2):
        _, logs, ages = maintenance_outcomes(LAW, 0.4, 0.3, GAPS[unit], WORDS[unit])
        for power in (1, 2):
            assert_allclose(belief.probabilities[unit] @ belief.age[unit] ** power, shares(logs) @ ages**power)


def test_a_recorded_cause_settles_the_state_and_an_idle_unit_is_left_alone():
    before = CHAIN.belief(log_of(3))
    after = CHAIN.update(before, 0.5, [FAILURE, 0], cause=1)
    assert_allclose(after.probabilities, [[0.4, 0.6], before.probabilities[1]])
    assert after.loglik[1] == before.loglik[1]


def test_a_belief_is_a_carry_of_fixed_size_and_says_when_it_ran_out_of_room(x64):
    log = RENEWING.simulate(0, units=2, pms=60, failures_per_pm=1)
    gaps, kinds = (jnp.asarray(each).reshape(2, -1).T for each in (log.gap, log.kind))

    def follow(room):
        first = RENEWING.belief(Events.from_gaps(np.zeros((2, 1)), events="end"), room=room)
        return jax.lax.scan(lambda belief, row: (RENEWING.update(belief, *row), None), first, (gaps, kinds))[0]

    exact, tight = follow(60), follow(6)
    assert_allclose(exact.loglik, RENEWING.unit_log_likelihood(log))
    assert not exact.merged.any() and tight.merged.all() and tight.age.shape == (2, 8)
    assert_allclose(tight.loglik, exact.loglik, atol=tight.merged.max())


def frequencies(model, log, outcomes, draws=20_000):
    paths = jax.vmap(lambda key: model.sample_paths(key, log))(jax.random.split(jax.random.key(0), draws))
    paths = np.asarray(getattr(paths, "path", paths))
    return paths, np.array([np.all(paths[:, 0] == each, axis=1).mean() for each in outcomes])


def test_paths_of_causes_agree_with_enumeration(x64):
    gaps = GAPS[0, :5]
    paths, logs = chain_paths(
        CHAIN.initial, CHAIN.transition, stats.weibull_min([1.5, 2.5], scale=[0.4, 1.2]).logpdf(gaps[:, None])
    )
    log = Events.from_gaps(np.tile(gaps, (2, 1)))
    assert np.all(CHAIN.most_likely_path(log) == paths[logs.argmax()])
    drawn, seen = frequencies(CHAIN, log, paths)
    assert_allclose(seen, shares(logs), atol=0.012)
    assert np.any(drawn[:, 0] != drawn[:, 1])  # like units draw apart


@pytest.mark.parametrize("unit", [0, 1])
def test_paths_of_renewals_agree_with_enumeration(unit, x64):
    model, log = MODELS["repair"], log_of().take(np.array([unit]))
    outcomes, logs, _ = maintenance_outcomes(LAW, 0.4, 0.3, GAPS[unit], WORDS[unit])
    assert np.all(model.most_likely_path(log)[0] == outcomes[logs.argmax()])
    assert_allclose(frequencies(model, log, outcomes)[1], shares(logs), atol=0.012)


@pytest.mark.slow
def test_paths_with_frailty_agree_with_enumeration(x64):
    outcomes = maintenance_outcomes(LAW, 0.4, 0.0, GAPS[0], WORDS[0])[0]
    logs, cum_hazard = renewal_paths(LAW, 0.4, 0.0, GAPS[0], WORDS[0])
    seen = frequencies(MODELS["frail-pm"], log_of().take(np.array([0])), outcomes)[1]
    assert_allclose(seen, shares(logs - (2 + 4) * np.log(2 + cum_hazard)), atol=0.012)
    plain, log = MODELS["frail-power-law"], Events.from_gaps(np.tile(GAPS[0], (4000, 1)))
    law = stats.gamma(2 + 8, scale=1 / (2 + GAPS[0].sum() ** 1.5))
    assert stats.kstest(plain.sample_paths(0, log).factor, law.cdf).pvalue > 0.001
    assert_allclose(plain.most_likely_path(log).factor, law.mean())


def test_a_fit_by_unit_is_followed_with_each_units_own_model():
    each = jaxrel.PerUnit(jax.vmap(lambda p: BrownProschan(Weibull(2.0, 1.0), p))(jnp.array([0.25, 0.75])))
    belief = each.update(each.belief(log_of(3)), 0.2, PM)
    assert_allclose(belief.probabilities[:, 0], [0.25, 0.75], rtol=1e-6)


def test_bad_input_is_named():
    belief = CHAIN.belief(log_of())
    for arguments, words in (
        ((-1.0, END), "gap is negative"),
        ((1.0, 9), "no event"),
        ((1.0, 1), "jaxrel.FAILURE"),
        ((1.0, True), "jaxrel.FAILURE"),
        ((1.0, "failure"), "jaxrel.FAILURE"),
        ((1.0, FAILURE, [0, 2]), "unit 1: the cause is not below states"),
        (([1.0] * 3, PM), "each of the 2"),
    ):
        with pytest.raises(InputError, match=words):
            CHAIN.update(belief, *arguments)
    with pytest.raises(InputError, match="no hidden state"):
        MODELS["virtual-age"].most_likely_path(log_of())
    with pytest.raises(InputError, match="fail once"):
        Frailty(Exponential(1.0), 0.5, "lot").belief(log_of())
    with pytest.raises(InputError, match="belief of markov"):
        MODELS["virtual-age"].update(belief, 1.0, PM)
    with pytest.raises(InputError, match="not Belief"):
        MODELS["virtual-age"].expected_failures(belief, horizon=1.0)


def test_a_bad_traced_event_spoils_its_unit_alone_and_for_good():
    update = jax.jit(lambda *arguments: CHAIN.update(*arguments))
    for gaps, kinds in (([-1.0, 1.0], [FAILURE, FAILURE]), ([1.0, 1.0], [1, FAILURE])):
        later = update(update(CHAIN.belief(log_of()), jnp.array(gaps), jnp.array(kinds)), 1.0, FAILURE)
        assert np.isnan(later.probabilities[0]).all() and np.isfinite(later.probabilities[1]).all()
    assert "nan" in repr(later)
