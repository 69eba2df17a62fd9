"""Results do not depend on how, or where, the work is cut."""

import json
import os
import signal
import subprocess
import sys
import time

import numpy as np
import polars as pl
import pytest
from distributed import Client, LocalCluster
from numpy.testing import assert_allclose

import jaxrel
from jaxrel import Events, Exponential, InputError, Lifetimes, MarkovSwitching, Weibull

LIVES = Lifetimes(np.random.default_rng(0).weibull(2, (200, 16)))
CHAIN = MarkovSwitching(2, Exponential([0.1, 0.01]), [[0.1, 0.9], [0.9, 0.1]], [0.5, 0.5])


@pytest.fixture(scope="module")
def undisturbed():
    return jaxrel.fit(Weibull(), LIVES, by="group")


def test_chunks_workers_order_and_precision():
    lengths = np.random.default_rng(0).integers(20, 33, 300)
    data = Events.from_gaps(CHAIN.simulate(0, units=300, failures=32).gap.reshape(300, 32), lengths)

    def loglik(data, **options):
        return jaxrel.fit(MarkovSwitching(), data, by="unit", starts=2, **options).loglik

    whole, order = loglik(data), np.random.default_rng(1).permutation(300)
    assert_allclose(loglik(data, chunk=37, workers=1), whole, atol=1e-9)
    assert_allclose(loglik(data.take(order), workers=3), whole[order], atol=1e-9)
    assert np.quantile(np.abs(loglik(data, dtype="float32") - whole), 0.95) < 0.01


def test_a_pool_cut_into_blocks_gives_the_closed_form():
    times = np.random.default_rng(0).exponential(size=70_001)
    fit = jaxrel.fit(Exponential(), Lifetimes(times))
    assert_allclose([fit.params["rate"], fit.stderr["rate"]], 1 / times.mean() / np.array([1, len(times) ** 0.5]))
    units = np.split(times, [*range(7, 60_000, 7), 65_000])
    assert_allclose(jaxrel.fit(MarkovSwitching(1), Events.from_gaps(units)).loglik, fit.loglik)


@pytest.mark.slow
def test_several_devices(undisturbed):
    script = (
        "import jax, jaxrel, numpy as np; assert jax.local_device_count() == 3;"
        "data = jaxrel.Lifetimes(np.random.default_rng(0).weibull(2, (200, 16)));"
        "print(jaxrel.fit(jaxrel.Weibull(), data, by='group', method='newton').stderr['shape'].tolist());"
        "from jaxrel.fitting.program import lanewise;"
        "print(len(jax.jit(lanewise(lambda _, __, x: x + 1, 3))(None, None, np.ones(6)).devices()))"
    )
    flags = {"XLA_FLAGS": os.environ["XLA_FLAGS"] + " --xla_force_host_platform_device_count=3", "JAX_PLATFORMS": "cpu"}
    errors, devices = subprocess.check_output(
        [sys.executable, "-c", script], env=os.environ | flags, text=True
    ).splitlines()
    assert_allclose(json.loads(errors), undisturbed.stderr["shape"], rtol=1e-6)
    assert devices == "3"


@pytest.mark.slow
def test_dask_survives_a_killed_worker(undisturbed, cli, tmp_path):
    loopback = {
        "host": "127.0.0.1",
        "dashboard_address": None,
        "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"},
    }
    with (
        LocalCluster(2, threads_per_worker=1, local_directory=tmp_path, **loopback) as cluster,
        Client(cluster) as client,
    ):
        victims = [next(iter(client.run(os.getpid).values()))]

        def kill_one(done, total):
            if 0 < done < total and victims:
                os.kill(victims.pop(), signal.SIGKILL)

        fits = jaxrel.fit(Weibull(), LIVES, by="group", executor=client, chunk=10, progress=kill_one)
        assert not victims
        assert_allclose(fits.params["shape"], undisturbed.params["shape"], rtol=1e-10)
        study = (
            "study",
            "weibull",
            "--fix",
            "shape=2",
            "--fix",
            "scale=1",
            "--parts",
            16,
            "--replications",
            80,
            "--chunk",
            20,
        )
        study += ("--interval", "none", "--json")
        assert json.loads(cli(*study, "--scheduler", cluster.scheduler_address).out) == json.loads(cli(*study).out)


@pytest.mark.slow
def test_a_killed_command_resumes_and_other_checkpoints_are_refused(cli, tmp_path):
    table, folder, out = tmp_path / "lives.csv", tmp_path / "kept", tmp_path / "fits.csv"
    pl.DataFrame(
        {"lot": np.repeat(np.arange(3000), 16), "time": np.random.default_rng(0).weibull(2, 48_000)}
    ).write_csv(table)
    command = ["fit", "weibull", table, "--by", "lot", "--chunk", "10", "--out", out]
    with subprocess.Popen(
        [sys.executable, "-m", "jaxrel", *command, "--checkpoint", folder], stdout=subprocess.DEVNULL
    ) as process:
        while len(list(folder.glob("*.piece"))) < 3 and process.poll() is None:
            time.sleep(0.01)
        process.kill()
    assert process.returncode == -signal.SIGKILL and not out.exists()
    assert "other data or settings" in cli(*command, "--checkpoint", folder, "--tol", "1e-4", code=2).err
    assert "finished pieces" in cli(*command, "--checkpoint", folder).err and not folder.exists()
    resumed = out.read_text()
    cli(*command)
    assert resumed == out.read_text()


def test_finished_pieces_are_not_computed_again(undisturbed, tmp_path, monkeypatch):
    jaxrel.fit(Weibull(), LIVES, by="group", chunk=50, checkpoint=tmp_path)
    monkeypatch.setattr("jaxrel.fitting.scheduler._run_wave", None)
    monkeypatch.setattr("jaxrel.fitting.fleet._solve_part", None)
    assert_allclose(jaxrel.fit(Weibull(), LIVES, by="group", chunk=50, checkpoint=tmp_path).loglik, undisturbed.loglik)
    with pytest.raises(InputError, match="other data"):
        jaxrel.fit(Weibull(), Lifetimes(2 * LIVES.time.reshape(200, 16)), by="group", chunk=50, checkpoint=tmp_path)


def test_limits_are_refused_before_any_work():
    with pytest.raises(InputError, match="replications is past the limit"):
        jaxrel.study(Weibull(1, 1), {"parts": 5}, replications=10**10)
    with pytest.raises(InputError, match="hidden ages .* past the limit"):
        jaxrel.fit(jaxrel.BrownProschan(perfect_repair=None), Events.from_gaps(np.ones(50_000)))
