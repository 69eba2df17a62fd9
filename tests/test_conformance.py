"""What every likelihood model must do."""

import dataclasses
import re
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxrel
from jaxrel import Events, Exponential, Weibull
from jaxrel.core.model import traced_sample
from jaxrel.data.packing import traced_layout, traced_stack
from jaxrel.data.table import Column, evolve
from jaxrel.fitting.problem import Problem

CASES = {
    "weibull": (Weibull(2.0, 5.0), ["scale"], {"parts": 256, "until": 6.0}),
    "piecewise-weibull": (jaxrel.PiecewiseWeibull(2, [2.0], [0.7, 3.0], [6.0, 2.0]), ["change_points"], {"parts": 256}),
    "under-reporting": (jaxrel.UnderReporting(Weibull(3.0, 2.7), 0.5), ["shape"], {"parts": 256, "until": 5.0}),
    "power-law": (jaxrel.PowerLaw(1.5, 2.0), ["shape"], {"units": 8, "failures": 32}),
    "brown-proschan": (
        jaxrel.BrownProschan(Weibull(2.0, 1.0), 0.5),
        ["shape", "perfect_repair"],
        {"units": 8, "pms": 7, "failures_per_pm": 3},
    ),
    "markov-switching": (
        jaxrel.MarkovSwitching(2, Exponential([0.1, 0.01]), [[0.3, 0.7], [0.6, 0.4]], [0.4, 0.6]),
        ["initial"],
        {"units": 8, "failures": 32},
    ),
}

# `make conformance` adds these, which share most of their code with a case above.
LIVES = {"parts": 256, "until": 6.0}
FURTHER = {
    "lognormal": (jaxrel.LogNormal(1.5, 0.7), ["sigma"], LIVES),
    "loglogistic": (jaxrel.LogLogistic(2.5, 5.0), ["scale"], LIVES),
    "gamma": (jaxrel.Gamma(2.5, 2.0), ["scale"], LIVES),
    "lognormal-pm": (
        jaxrel.BrownProschan(jaxrel.LogNormal(0.0, 0.4), 0.5),
        ["sigma", "perfect_repair"],
        CASES["brown-proschan"][2],
    ),
    "weibull-regression": (*CASES["weibull"], 0.4),
    "brown-proschan-regression": (*CASES["brown-proschan"], 0.4),
}


class Case(NamedTuple):
    truth: object
    model: object
    held: str
    design: object  # the arguments of `simulate`, for so many times the units
    data: object
    fit: object


def with_load(data):
    """The same data with a column for a regression."""
    load = Column.of(np.linspace(-1, 1, data.size))
    return evolve(data, labels=dataclasses.replace(data.labels, columns={"load": load}))


@pytest.fixture(scope="module", params=[*CASES, *(pytest.param(name, marks=pytest.mark.further) for name in FURTHER)])
def case(request):
    truth, held, design, *coefficient = (CASES | FURTHER)[request.param]

    def design_for(times):
        larger = design | {key: times * design[key] for key in ("units", "parts") if key in design}
        return {"like": with_load(truth.base.simulate(2, **larger))} if coefficient else larger

    if coefficient:
        truth = jaxrel.Regression(truth, "load", coefficient)
        truth = truth.meet(design_for(1)["like"])[0]
    model = truth.with_values({name: None for name in truth.values() if name not in held})
    data = truth.simulate(0, **design_for(1))
    return Case(truth, model, held[0], design_for, data, jaxrel.fit(model, data, starts=1))


def with_times(data, times):
    return eqx.tree_at(lambda each: each.gap if isinstance(each, Events) else each.time, data, times)


def times_of(data):
    return data.gap if isinstance(data, Events) else data.time


def flat(model):
    return jnp.concatenate([jnp.ravel(value) for value in model.values().values()])


def test_recovers_the_truth_and_keeps_what_was_given(case, x64):
    assert case.fit.status == "converged" and type(case.fit.model) is type(case.truth)
    for name, value in case.truth.values().items():
        assert np.all(np.abs(case.fit.params[name] - value) <= 4 * case.fit.stderr[name])
    assert np.all(case.fit.params[case.held] == case.truth.values()[case.held])
    assert_allclose(case.fit.model.log_likelihood(case.data), case.fit.loglik, atol=1e-6)


def test_the_time_unit_and_the_order_of_units_do_not_matter(case, x64):
    shuffled = case.data.take(np.random.default_rng(0).permutation(case.data.size))
    model = case.model.holding(**{case.held: case.truth.stretched(1e7).values()[case.held]})
    scaled = jaxrel.fit(model, with_times(shuffled, 1e7 * times_of(shuffled)), starts=1)
    assert_allclose(flat(scaled.model), flat(case.fit.model.stretched(1e7)), rtol=1e-4)


def test_estimate_agrees_and_its_derivatives_match_refits(case, x64):
    generator = np.random.default_rng(0)
    times, held = times_of(case.data), case.truth.values()[case.held]
    towards = (
        generator.normal(size=len(times)),
        generator.normal(size=case.data.size),
        np.array([1.0, -1.0])[: np.size(held)],
    )

    def refit(steps):
        model = case.model.with_values({case.held: held + steps[2] * towards[2].reshape(np.shape(held))})
        found = jaxrel.estimate(
            model,
            with_times(case.data, times * (1 + steps[0] * towards[0])),
            weights=1 + steps[1] * towards[1],
            starts=1,
        )
        return jnp.append(flat(found.model), found.loglik)

    # Reverse mode only, so that one program gives the values for the differences too.
    both = jax.jit(jax.jacrev(lambda steps: (refit(steps),) * 2, has_aux=True))
    slopes, values = both(np.zeros(3))
    assert_allclose(values, np.append(flat(case.fit.model), case.fit.loglik), rtol=1e-4)
    differences = np.array([(both(step)[1] - both(-step)[1]) / 2e-6 for step in 1e-6 * np.eye(3)])
    assert_allclose(slopes.T, differences, rtol=1e-5, atol=1e-6)


def test_fit_and_hessian_lower_for_cuda_in_float32_without_callbacks(case):
    model = case.model.meet(case.data)[0]
    problem, layout = Problem.of(model), traced_layout(case.data, model.known_extents(case.data))

    def work(times):
        data = with_times(case.data, times)
        values = flat(jaxrel.estimate(model, data, starts=1).model)
        return problem.derivatives(problem.coordinates(values), values, traced_sample(model, data, layout))[2]

    exported = jax.export.export(jax.jit(work), platforms=["cuda"])(times_of(case.data).astype(np.float32))
    assert (
        not re.search(r"custom_call @\S*callback", exported.mlir_module()) and exported.out_avals[0].dtype == np.float32
    )


def test_simulate_is_pure(case):
    design = case.design(1)
    times = jax.jit(jax.vmap(lambda key: times_of(case.truth.simulate(key, **design))))(
        jax.random.split(jax.random.key(0), 2)
    )
    assert np.count_nonzero(times, axis=1).tolist() == [np.count_nonzero(times_of(case.data))] * 2
    assert np.isfinite(times).all() and np.any(times[0] != times[1])


def test_residuals_average_one_a_failure_at_the_truth(case, x64):
    model, data = case.truth.meet(case.truth.simulate(1, **case.design(20)))
    model = model.completed()
    layout = traced_layout(data, model.known_extents(data))
    rows = traced_stack(jax.tree.map(jnp.asarray, data), layout)
    spent, failed, weight = jax.jit(jax.vmap(lambda rows: model.residuals(model.prepare_residuals(rows, layout))))(rows)
    assert abs(np.sum(weight * (spent - failed))) < 4 * np.sqrt(np.sum(weight * failed))


def test_saves_loads_and_predicts(case, tmp_path):
    case.fit.save(tmp_path / "fit.jaxrel")
    loaded = jaxrel.load(tmp_path / "fit.jaxrel")
    assert loaded.to_frame().equals(case.fit.to_frame()) and loaded.notes == case.fit.notes
    ahead = loaded.predict(1.0)
    assert ahead.equals(case.fit.predict(1.0)) and np.isfinite(ahead[:, 1:].to_numpy()).all()
