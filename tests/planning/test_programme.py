"""The integer programme against enumeration, and the tables that it is given against closed forms."""

import itertools

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, special

from jaxrel.planning.calendars import calendars, longest_spans
from jaxrel.planning.failures import renewal_counts
from jaxrel.planning.programme import Choices, Programme


def random_kind(generator, units, periods):
    flags = np.vstack([np.zeros(periods), calendars(periods, simulated=False)])
    cost = generator.uniform(5, 20, (units, 1)) * generator.uniform(0.6, 1, (units, len(flags))) / (1 + flags.sum(1))
    return Choices(cost, np.ones(units), generator.uniform(1, 3, (units, 1, 2)), flags[:, None])


def uses(kind):
    return np.einsum("ur,op->uorp", kind.amounts[:, 0], kind.flags[:, 0]).reshape(*kind.cost.shape, -1)


@pytest.mark.parametrize("seed", range(12))
def test_small_plans_agree_with_enumeration(seed):
    generator = np.random.default_rng(seed)
    kinds, limits = [random_kind(generator, units, 3) for units in (2, 3)], generator.uniform(2, 7, 6)
    limits[generator.integers(6)] = np.inf
    cost, use = np.vstack([each.cost for each in kinds]), np.vstack([uses(each) for each in kinds])
    every = np.array(list(itertools.product(range(8), repeat=5)))
    allowed = (use[np.arange(5), every].sum(axis=1) <= limits).all(axis=1)
    least = cost[np.arange(5), every[allowed]].sum(axis=1).min()
    relaxation = (programme := Programme(kinds)).relaxed(limits)
    found = programme.solve(limits, relaxation)
    assert_allclose(found.cost, least, 1e-9)
    assert relaxation.bound <= found.bound <= least * (1 + 1e-9)
    assert (use[found.row + 2 * found.kind, found.option].sum(axis=0) <= limits + 1e-9).all()


def test_the_bound_and_the_prices_are_those_of_the_whole_linear_programme():
    kind, limits = random_kind(np.random.default_rng(0), 300, 3), np.array([150, 200, 100, 160, 90, np.inf])
    use, own = uses(kind).reshape(-1, 6).T[:5], np.kron(np.eye(300), np.ones(8))
    whole = optimize.linprog(kind.cost.ravel(), use, limits[:5], own, np.ones(300))
    relaxation = (programme := Programme([kind])).relaxed(limits)
    assert_allclose(relaxation.bound, whole.fun, 3e-5)
    assert_allclose(relaxation.prices[:5], -whole.ineqlin.marginals, atol=0.03)
    assert programme.solve(limits, relaxation).gap < 0.005


def test_failures_in_one_place_follow_the_renewal_function_of_two_stages():
    t = np.linspace(0, 6, 193)[1:]
    old, new = renewal_counts(-np.expm1(-t)[None], special.gammainc(2, t)[None])[:, 0]
    assert_allclose(new, t / 2 - (1 - np.exp(-2 * t)) / 4, atol=2e-4)
    assert_allclose(old, t / 2 + (1 - np.exp(-2 * t)) / 4, atol=2e-4)  # that part is in its second stage


def test_the_longest_wait_counts_the_time_before_today():
    flags = np.array([[0, 0, 0, 0], [1, 0, 0, 1], [0, 1, 0, 0]], bool)
    assert longest_spans(flags, np.array([0.0, 25]), 10).tolist() == [[40, 30, 30], [65, 30, 35]]


def test_no_room_is_left_for_a_change_that_would_pay():
    kind, limits = random_kind(np.random.default_rng(1), 3000, 3), np.array([900, 800, 700, 1000, 600, 900.0])
    found, use = (programme := Programme([kind])).solve(limits, programme.relaxed(limits)), uses(kind)
    own = use[found.row, found.option]
    fits = (use - own[:, None] + own.sum(axis=0) <= limits).all(axis=-1)
    assert found.row.tolist() == list(range(3000))
    assert_allclose(found.cost, kind.cost[found.row, found.option].sum())
    assert (own.sum(axis=0) <= limits).all()
    assert np.sum(fits & (kind.cost < kind.cost[found.row, found.option, None])) == 0
