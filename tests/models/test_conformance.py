"""Every model passes `check_model`, and `check_model` sees each kind of fault."""

import dataclasses
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxrel
from jaxrel import Events, Exponential, Weibull
from jaxrel.data.packing import traced_layout
from jaxrel.data.table import Column, evolve
from jaxrel.fitting.problem import Problem
from jaxrel.models.base.likelihood import traced_sample
from jaxrel.runtime.devices import target, targeting
from jaxrel.testing import check_derivatives, check_model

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
    "virtual-age": (
        jaxrel.VirtualAge(Weibull(2.5, 1.0), 0.3, 0.6),
        ["shape"],
        {"units": 8, "pms": 7, "failures_per_pm": 4},
    ),
    "frail-power-law": (jaxrel.Frailty(jaxrel.PowerLaw(1.5, 2.0), 0.5), ["shape"], {"units": 32, "failures": 8}),
}

QUICK = ("weibull", "under-reporting", "power-law")

# These share most of their code with a case above.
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
    "batches": (jaxrel.Frailty(Weibull(2.0, 5.0), 0.5, "lot"), ["scale"], LIVES | {"batch_size": 8}),
    "loglogistic-virtual-age": (
        jaxrel.VirtualAge(jaxrel.LogLogistic(4.0, 1.0), 0.5, 0.6, ("last", "all"), harm=True),
        ["shape"],
        {"units": 32, "pms": 2, "failures_per_pm": 3},
    ),
    "frail-pm": (
        jaxrel.Frailty(CASES["brown-proschan"][0], 0.5),
        ["shape", "perfect_repair"],
        {"units": 16, "pms": 4, "failures_per_pm": 3},
    ),
    "competing-modes": (jaxrel.CompetingModes(Weibull([1.2, 3.0], [9.0, 5.0])), ["shape"], LIVES | {"recorded": 0.7}),
    "mixed-population": (jaxrel.MixedPopulation(2, Weibull([2.0, 5.0], [1.0, 5.0]), [0.3, 0.7]), ["share"], LIVES),
    "threshold": (jaxrel.Threshold(Weibull(2.5, 3.0), 2.0), ["shape"], LIVES),
    "hidden-health": (
        jaxrel.HiddenHealth(2, [0.2, 1.5], [[0, 0.4], [0.3, 0]], [0.7, 0.3], [[0.85, 0.15], [0.2, 0.8]]),
        ["initial"],
        {"units": 48, "until": 8.0, "inspection_times": np.arange(1.0, 8), "max_events": 48},
    ),
    "frail-markov": (jaxrel.Frailty(CASES["markov-switching"][0], 0.5), ["initial"], {"units": 16, "failures": 16}),
    "frail-regression": (*CASES["frail-power-law"], 0.4),
    "weibull-regression": (*CASES["weibull"], 0.4),
    "brown-proschan-regression": (*CASES["brown-proschan"], 0.4),
}


@pytest.fixture(params=[pytest.param(name, marks=[pytest.mark.slow] * (name not in QUICK)) for name in CASES | FURTHER])
def case(request):
    truth, held, design, *coefficient = (CASES | FURTHER)[request.param]
    if not coefficient:
        return truth, held, design
    data = truth.simulate(2, **design)
    labels = dataclasses.replace(data.labels, columns={"load": Column.of(np.linspace(-1, 1, data.size))})
    data = evolve(data, labels=labels)
    return jaxrel.Regression(truth, "load", coefficient).meet(data)[0], held, {"like": data}


def test_conforms(case):
    truth, held, design = case
    fit = check_model(truth, held=held, **design)
    assert np.all(fit.params[held[0]] == truth.values()[held[0]])


@pytest.mark.parametrize(
    "case",
    [
        pytest.param(n, marks=pytest.mark.slow if n in CASES and n != "virtual-age" else pytest.mark.long)
        for n in CASES | FURTHER
    ],
    indirect=True,
)
def test_pure_functions_have_their_derivatives_under_every_transformation(case):
    truth, held, design = case
    check_derivatives(truth, held=held, **design)


class Floored(jaxrel.UnderReporting):
    """It loses the slope of its reporting at 1."""

    def block_loglik(self, block):
        return jaxrel.UnderReporting.block_loglik(
            evolve(self, reporting=jnp.where(self.reporting < 1, self.reporting, 1.0)), block
        )


def test_a_wrong_slope_on_a_boundary_is_seen():
    with pytest.raises(AssertionError, match=r"against differences, at reporting = 1"):
        check_derivatives(Floored(Weibull(3.0, 2.7), 0.5), skip=["estimate", "cost_rate", "best_interval"], until=5.0)


@pytest.mark.slow
def test_fit_and_hessian_lower_for_cuda_in_float32_without_callbacks(case):
    truth, held, design = case
    data = truth.simulate(0, **design)
    model, data = truth.freed().holding(**{name: truth.values()[name] for name in held}).meet(data)
    problem, layout = Problem.of(model), traced_layout(data, model.known_extents(data))
    field = "gap" if isinstance(data, Events) else "time"

    def work(times):
        traced = evolve(data, **{field: times})
        values = problem.space.flatten(jaxrel.estimate(model, traced, starts=1).model.values())
        return problem.derivatives(problem.coordinates(values), values, traced_sample(model, traced, layout))[2]

    with targeting(target()._replace(accelerator=True)):
        lowered = jax.jit(work).trace(getattr(data, field).astype(np.float32)).lower(lowering_platforms=("cuda",))
    assert not re.search(r"custom_call @\S*callback", lowered.as_text()) and lowered.out_info.dtype == np.float32


class Careless(Exponential):
    """It forgets the weights, and draws lives that are twice too long."""

    def block_loglik(self, block):
        return jnp.sum(self.log_rows(block))

    def draw(self, key, plan, capacity):
        return super().draw(key, plan, capacity).rescaled(2.0)


def test_a_faulty_model_fails_with_each_reason():
    with pytest.raises(AssertionError) as raised:
        check_model(Careless(1.0), parts=256, skip=["has_the_derivatives_of_refits"])
    failed = re.findall(r"^- (\w+):", str(raised.value), re.M)
    assert failed == ["recovers_the_truth", "is_a_sum_over_units", "has_residuals_that_average_one_a_failure"]
