import jax
import jax.numpy as jnp
import numpy as np
import oracles
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats

import jaxrel
from jaxrel import Events, InputError, PowerLawPrior, best_repair

PRIOR = PowerLawPrior.from_moments(0.1, 1.62, 0.14, round_m=True)
PUMP = jaxrel.datasets.feedwater_pump()


def history(times, start=0.0, end=None):
    events = ["start"] + ["failure"] * len(times) + ["end"]
    return Events.from_gaps(np.diff([0, start, *times, times[-1] if end is None else end]), events=events)


def test_the_pump():
    start, *times, end = PUMP.ages()
    assert PRIOR.m == 133
    assert_allclose(PRIOR.expected_failures(12.3, 20), 5.79014, atol=5e-6)
    assert_allclose(PowerLawPrior.from_moments(0.1, 1.62, 0.14).expected_failures(12.3, 20), 5.789493, atol=5e-7)
    found = [PRIOR.update(log).expected_failures(12.3, 20) for log in (history(times), history(times, start), PUMP)]
    assert_allclose(found, [6.495208, 6.893400, 6.625113], atol=5e-7)
    assert 1.002 < PRIOR.update(PUMP).expected_failures(12.3, 20, "laplace") / found[2] < 1.003
    decision = PRIOR.decide(12.3, 20, 10_000, 75_000, 2)
    assert_allclose([decision.reduction, decision.loss], [0.386010, 46726.19], rtol=1e-6)
    assert not best_repair(np.array(found)[:, None], 10_000, 75_000, [0.5, 1]).reduction.any()


@pytest.mark.parametrize(("shape_sd", "failures"), [(0.01, 0), (0.01, 10_000), (1.0, 0), (1.0, 10_000), (0.3, 8)])
def test_quadrature_matches_integration_in_two_dimensions(shape_sd, failures):
    prior = PowerLawPrior.from_moments(max(failures, 1) / 20, 1.5, shape_sd)
    times = np.sort(np.random.default_rng(0).uniform(1, 8**1.5, failures)) ** (1 / 1.5)
    posterior = prior.update(history(times, 1.0, 8.0))
    centre, spread = np.log(posterior.shape_mean), posterior.shape_sd / posterior.shape_mean
    b = np.exp(centre + spread * np.linspace(-16 if failures < 99 else -9, 9, 1501))[:, None]
    b, count = b[b[:, 0] < 60], prior.m + 1 + failures
    c = count / (prior.y**b + 8**b - 1) * np.exp(np.linspace(-22 if count < 99 else -9, 9, 1001) / np.sqrt(count))
    logs = stats.gamma.logpdf(b, prior.m + 1, scale=1 / ((prior.m + 1) * np.log(prior.y) - prior.S))
    logs = logs + stats.gamma.logpdf(c, prior.m + 1, scale=prior.y**-b)
    weights = oracles.shares(
        logs + failures * np.log(c * b) + (b - 1) * np.log(times).sum() - c * (8**b - 1) + np.log(c * b)
    )
    ahead = c * (10**b - 8**b)
    found = [posterior.shape_mean, posterior.count_mean, posterior.expected_failures(8, 10)]
    assert_allclose(found, [np.sum(weights * each) for each in (b, c, ahead)], rtol=1e-7)
    counts = np.floor(found[2]) + np.arange(2)
    assert_allclose(
        posterior.predictive(8, 10, counts), [np.sum(weights * stats.poisson.pmf(k, ahead)) for k in counts], rtol=1e-6
    )


def test_the_priors_closed_forms_density_and_samples():
    assert_allclose([PRIOR.count_mean, PRIOR.shape_mean], [0.1, 1.62])
    law = stats.gamma(134, scale=1.62 / 134)
    limits, drawn = PRIOR.interval(0.9), PRIOR.sample(0, 40_000)
    assert_allclose(limits["shape"], law.ppf([0.05, 0.95]), rtol=1e-6)
    assert_allclose(np.mean(drawn["count"][:, None] < limits["count"], axis=0), [0.05, 0.95], atol=0.005)
    assert_allclose(PRIOR.pdf(0.1, 1.6), law.pdf(1.6) * stats.gamma.pdf(0.1, 134, scale=PRIOR.y**-1.6))
    assert_allclose(
        PRIOR.expected_failures(2, 9),
        integrate.quad(lambda b: law.pdf(b) * 134 * (9**b - 2**b) / PRIOR.y**b, 0.5, 4)[0],
    )
    sister = PowerLawPrior.from_history(history([2.0, 5.0, 6.0]))
    assert_allclose([sister.m, sister.y, sister.S], [3, 6, np.log(60)])
    expert = PowerLawPrior.from_ranges((0.05, 0.15), (1.0, 10.0), age=10.0)
    assert_allclose([expert.count_mean, expert.shape_mean, expert.shape_sd], [0.1, 1.5, 0.5 / 1.959964], rtol=1e-6)


def test_two_steps_equal_one_and_a_replacement_starts_a_new_life():
    once = PRIOR.update(history([2.0, 5.0, 7.0], end=9.0)).expected_failures(9, 12)
    assert_allclose(
        PRIOR.update(history([2.0], end=4.0)).update(history([5.0, 7.0], 4.0, 9.0)).expected_failures(9, 12), once
    )
    replaced = PRIOR.update(Events.from_gaps([2.0, 1.0, 4.0], events=["failure", "replace", "failure"]))
    assert_allclose(replaced.shape_mean, PRIOR.update(history([2.0], end=3.0)).update(history([4.0])).shape_mean)
    assert replaced.age == 4


@pytest.mark.parametrize("prior", [PRIOR, PowerLawPrior.from_moments(0.1, 1.5, 0.7)])
def test_a_fleet_equals_its_units_and_is_ranked(prior):
    fleet = jaxrel.PowerLaw(1.6, 4.0).simulate(0, units=100, until=np.linspace(5, 12, 100))
    table = prior.update(fleet, by="unit").decide(None, 20, 10_000, 75_000, 2).to_frame()
    assert table["saving"].is_sorted(descending=True) and (fleet.failures == 0).any()
    for row in table[::33].iter_rows(named=True):
        alone = prior.update(fleet.take(np.array([int(row["group"])])))
        assert_allclose(row["expected_failures"], alone.expected_failures(row["now"], 20), rtol=1e-8)


def test_closed_form_matches_a_grid_and_a_users_cost():
    generator, grid = np.random.default_rng(0), np.linspace(0, 1, 20_001)[:, None]
    stake, exponent = generator.uniform(0, 4, 200), np.append(generator.uniform(0.2, 4, 190), np.ones(10))
    best, losses = best_repair(stake, 1.0, 1.5, exponent), stake * (1 - grid) + 1.5 * grid**exponent
    assert_allclose(best.loss, losses.min(axis=0), atol=1e-6)
    assert_allclose(best.loss_at(grid), losses)
    edges = best_repair([1, 1, 1, 0, 1, 0], 1, [1, 1, 1, 1, 0, 0], [0.5, 1, 2, 2, 2, 2])
    assert edges.reduction.tolist() == [0, 0, 0.5, 0, 1, 0] and edges.tie.tolist() == [
        True,
        True,
        False,
        False,
        False,
        True,
    ]
    assert_allclose(
        best_repair(stake, 1.0, cost=lambda r: 1.5 * r**2.5).reduction,
        best_repair(stake, 1.0, 1.5, 2.5).reduction,
        atol=1e-7,
    )


@pytest.mark.slow
def test_risk_matches_simulation():
    posterior, exponent = PowerLawPrior.from_moments(0.1, 1.62, 0.4).update(PUMP), np.array([0.5, 1.0, 1.3, 2.0])
    decision, drawn = posterior.decide(12.3, 20, 10_000, 75_000, exponent), posterior.sample(0, 200_000)
    failures = (drawn["count"] * (20 ** drawn["shape"] - 12.3 ** drawn["shape"]))[:, None]
    chosen = 10_000 * failures * (1 - decision.reduction) + 75_000 * decision.reduction**exponent
    regret = chosen - best_repair(failures, 10_000, 75_000, exponent).loss
    assert np.all(np.abs(decision.value_of_information() - regret.mean(axis=0)) < 4 * stats.sem(regret))
    assert_allclose(
        decision.chance_other_better(),
        np.mean(np.minimum(10_000 * failures, 75_000) < chosen - 1e-6, axis=0),
        atol=0.005,
    )


@pytest.mark.slow
def test_decisions_are_differentiable_in_costs_and_prior(x64):
    fleet = jaxrel.PowerLaw(1.6, 4.0).simulate(0, units=64, until=10.0)

    @jax.jit
    def outcome(x):
        decision = PowerLawPrior.from_moments(*x[:3]).update(fleet, by="unit").decide(10.0, 20.0, *x[3:])
        return jnp.sum(decision.loss + decision.reduction)

    x = np.array([0.1, 1.62, 0.14, 1.0, 9.5, 2.0])
    assert_allclose(jax.jit(jax.grad(outcome))(x), oracles.gradient(outcome, x, 1e-6), rtol=1e-5)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: PowerLawPrior.from_moments(0.1, 1.6, 0.0), "no such prior: shape_sd"),
        (lambda: PowerLawPrior(3, 2.0, 9.0), "no such prior"),
        (lambda: PowerLawPrior.from_moments(1.0, 1.5, 1.0).expected_failures(1, 500), "is infinite"),
        (lambda: PRIOR.decide(12, 10, 1, 1, 2), "replacement .* comes before the decision"),
        (lambda: best_repair(3, -1, 1, 2), "failure_cost is negative"),
    ],
)
def test_bad_input_is_named(make, message):
    with pytest.raises(InputError, match=message):
        make()
