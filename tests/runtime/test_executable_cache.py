"""The cache of executables serves a program only to the code, the settings and the libraries that made it."""

import importlib
import importlib.util
import os
import platform
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace
from unittest import mock

import jax
import jaxlib
import numpy as np
import pytest

import jaxrel
from jaxrel.fitting import batch
from jaxrel.fitting.problem import Problem
from jaxrel.kernels import logspace
from jaxrel.runtime import cache_folder, forks, identity
from jaxrel.runtime.executable_cache import ExecutableCache
from jaxrel.solvers import newton


def test_the_stamp_of_a_model_outlasts_a_fork_and_a_change_of_cache(monkeypatch, tmp_path):
    before = identity.code_stamp(jaxrel.BrownProschan(), ())
    monkeypatch.setattr(forks._STATE, "started", not forks._STATE.started)
    monkeypatch.setattr(identity.Process, "unpatched", True)
    for cache in (None, ExecutableCache(tmp_path, print)):
        monkeypatch.setattr(ExecutableCache, "in_use", cache)
        assert identity.code_stamp(jaxrel.BrownProschan(), ()) == before


def stamp():
    return identity.call_stamp(batch.advance, Problem.of(jaxrel.BrownProschan()))


def as_if_upgraded(function):
    """Other code under the same names, as in a process that started before the files were replaced."""
    exec("def other(*arguments): pass", space := {})
    return space["other"].__code__.replace(co_name=function.__name__, co_qualname=function.__qualname__)


@pytest.mark.parametrize(
    ("owner", "name", "value"),
    [
        (newton, "BOUNDED_STEP", 0.3),
        (newton, "newton_step", lambda *arguments: None),
        (newton, "newton_step", newton.updated_radius),
        (newton, "newton_step", mock.Mock()),
        (jaxrel.Weibull, "log_anchor", lambda self: 0.0),
        (logspace.safe_log, "__code__", as_if_upgraded(logspace.safe_log)),
        (newton.updated_radius, "__defaults__", (2.0,)),
    ],
)
def test_a_patch_is_seen(owner, name, value, monkeypatch):
    before = stamp()
    monkeypatch.setattr(owner, name, value, raising=False)
    assert before is not None and stamp() != before
    monkeypatch.undo()
    assert stamp() == before


def test_jaxs_settings_are_seen():
    before = stamp()
    with jax.threefry_partitionable(False):
        assert stamp() != before
    with jax.log_compiles():
        assert stamp() == before


def test_new_libraries_are_seen(monkeypatch, tmp_path):
    stamps = {identity.package_stamp.__wrapped__()}
    monkeypatch.setattr(jaxlib, "__version__", "0.0")
    stamps.add(identity.package_stamp.__wrapped__())
    (newer := tmp_path / "optax.py").write_text("__version__ = '9.9'")
    monkeypatch.setattr(importlib.util, "find_spec", lambda name: SimpleNamespace(origin=newer))
    assert len(stamps | {identity.package_stamp.__wrapped__()}) == 3


def test_the_hosts_name_does_not_matter(monkeypatch):
    before, system = identity.machine_stamp.__wrapped__(), platform.uname()
    monkeypatch.setattr(platform, "uname", lambda: platform.uname_result(system.system, "other", *system[2:5]))
    assert platform.node() == "other" and identity.machine_stamp.__wrapped__() == before


def test_a_folder_without_an_owner_must_be_the_users_own(monkeypatch, tmp_path):
    importlib.import_module("platformdirs")  # old versions of which need getuid
    monkeypatch.delattr(os, "getuid", raising=False)
    monkeypatch.setattr(Path, "home", lambda: tmp_path / "home")
    monkeypatch.setenv("JAXREL_CACHE_DIR", str(tmp_path / "home" / "cache"))
    assert cache_folder.cache_folder("compiled") is not None
    monkeypatch.setenv("JAXREL_CACHE_DIR", str(tmp_path / "common"))
    with pytest.warns(RuntimeWarning, match="others may be able to write"):
        assert cache_folder.cache_folder("compiled") is None


def test_a_cost_function_made_by_exec(monkeypatch, tmp_path):
    monkeypatch.setattr(ExecutableCache, "in_use", ExecutableCache(tmp_path, None))
    for power in (2, 3):
        exec(f"def cost(level): return 75 * level**{power}", space := {})
        found = jaxrel.best_repair(5.0, 10, cost=space["cost"]).reduction
        np.testing.assert_allclose(found, (50 / 75 / power) ** (1 / (power - 1)), rtol=1e-6)


@pytest.mark.slow
def test_a_later_process_gets_what_its_own_code_and_settings_give(shell):
    script = """
import sys, jax, jaxrel
jaxrel.use_compilation_cache()
exec(sys.argv[1])
chain = jaxrel.MarkovSwitching(2, jaxrel.Exponential([1.0, 0.5]), [[0.0, 1], [1, 0]], [1.0, 0])
print(round(chain.life_after(1).mean(), 9), jaxrel.Exponential(1.0).sample(0))
"""
    patch = "jaxrel.Exponential.expected_life = lambda law: 3 / law.rate"
    changes = patch, "", "", patch, "jax.config.update('jax_random_seed_offset', 1)"
    runs = [subprocess.check_output([sys.executable, "-c", script, each], env=shell).split() for each in changes]
    assert [float(mean) for mean, _ in runs] == [6, 2, 2, 6, 2]
    assert [draw == runs[0][1] for _, draw in runs] == [True] * 4 + [False]


@pytest.mark.slow
def test_a_later_command_compiles_nothing(shell, tmp_path):
    script = """
import sys, jax, jaxrel.cli
compiled = []
jax.monitoring.register_event_duration_secs_listener(lambda name, *_, **__: compiled.append("backend_compile" in name))
try:
    jaxrel.cli.main(["fit", "exponential", sys.argv[1]])
finally:
    print(any(compiled))
"""

    def run(parts, seed):
        jaxrel.Exponential(1.0).simulate(seed, parts=parts).to_frame().write_csv(path := tmp_path / "lives.csv")
        *text, last = subprocess.check_output([sys.executable, "-c", script, path], env=shell, text=True).splitlines()
        return text, last

    first, how = run(60, 0)
    assert how == "True" and run(60, 0) == (first, "False") and run(90, 1)[1] == "False"
    for path in (tmp_path / "cache" / "compiled").iterdir():
        if path.stat().st_size > 5000:
            path.write_bytes(path.read_bytes()[:-1])
    assert run(60, 0)[0] == first


@pytest.mark.slow
def test_a_later_process_loads_a_plan_that_calls_lapack(shell):
    script = """
import jax, jaxrel
jaxrel.use_compilation_cache()
compiled = []
jax.monitoring.register_event_duration_secs_listener(lambda name, *_, **__: compiled.append("backend_compile" in name))
fit = jaxrel.fit(jaxrel.Weibull(), jaxrel.Lifetimes([3.0, 4, 5, 6, 7, 9]))
print(jaxrel.best_interval(fit, 1, 5).interval, any(compiled))
"""
    first, later = (subprocess.check_output([sys.executable, "-c", script], env=shell, text=True) for _ in range(2))
    assert first.split()[1] == "True" and later == first.replace("True", "False")


@pytest.mark.slow
def test_a_later_process_traces_only_a_users_own_code(shell):
    script = """
import sys, jax, jaxrel
jaxrel.use_compilation_cache()

class Gamma(jaxrel.Gamma):
    def spent(self, age):
        return float(sys.argv[1]) * age.t

traced = []
jax.monitoring.register_event_duration_secs_listener(lambda name, *_, **__: traced.append("jaxpr_to_mlir" in name))
for law in (jaxrel.Exponential(float(sys.argv[1])), jaxrel.Gamma(1.0, 1 / float(sys.argv[1])), Gamma(1.0, 1.0)):
    print(round(law.cumulative_hazard(2.0), 9), any(traced))
    traced.clear()
"""
    first, later = (subprocess.check_output([sys.executable, "-c", script, n], env=shell, text=True) for n in "13")
    assert first.split() == ["2.0", "True"] * 3 and later.split() == ["6.0", "False"] * 2 + ["6.0", "True"]
