import io
import json
import tracemalloc
import zipfile
from pathlib import Path

import equinox as eqx
import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose

import jaxrel
from jaxrel.errors import LIMITS, InputError
from jaxrel.results.saving import migrations

SAMPLES = Path(__file__).parent / "saved_fits"  # of simulated data; never to be rewritten


@pytest.mark.parametrize("path", sorted(SAMPLES.glob("*/*.jaxrel")), ids=lambda path: f"{path.parent.name}-{path.stem}")
def test_a_stored_fit_opens_whole(path, x64):
    fit, expected = jaxrel.load(path), json.loads((path.parent / "expected.json").read_text())[path.stem]
    assert fit.groups == expected["groups"] and fit.data.to_frame().height == expected["rows"]
    for key in ("params", "stderr"):
        for parameter, value in expected[key].items():
            assert_allclose(getattr(fit, key)[parameter], np.array(value, float))
    first = next(iter(fit))
    assert_allclose(first.model.log_likelihood(first.data), first.loglik, atol=1e-5)


def test_every_version_has_samples():
    stored = {path.parent.name for path in SAMPLES.glob("*/*.jaxrel")}
    assert stored == {f"version_{n + 1}" for n in range(migrations.VERSION)}


def test_cut_short_newer_and_foreign_files(tmp_path):
    whole, path = SAMPLES / "version_1/markov-switching.jaxrel", tmp_path / "fit.jaxrel"
    for content in (whole.read_bytes()[:-40], b"", b"unit,time\n"):
        path.write_bytes(content)
        with pytest.raises(jaxrel.InputError, match="not a jaxrel fit, or is cut short"):
            jaxrel.load(path)
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("header.json", json.dumps({"format": "jaxrel fit", "version": 4}))
    with pytest.raises(jaxrel.InputError, match="version 4.*upgrade"):
        jaxrel.load(path)


def test_memory_follows_the_bytes_of_text_and_the_fit_opens(tmp_path):
    remarks = [f"remark {n} \u00e9" for n in range(50_000)]
    remarks[7] = "x" * 8000
    times, lots = (
        np.random.default_rng(0).weibull(2, 50_000),
        ["y" * 8000, *(f"lot {n % 2000}" for n in range(1, 50_000))],
    )
    frame = pl.DataFrame({"unit": remarks, "time": times, "remark": remarks, "lot": lots})
    frame.write_csv(tmp_path / "wordy.csv")
    tracemalloc.start()
    tables = [
        jaxrel.read_lifetimes(tmp_path / "wordy.csv"),
        jaxrel.Lifetimes(times, columns={"remark": remarks, "lot": lots}),
    ]
    log = jaxrel.read_events(tmp_path / "wordy.csv")
    for data in tables:
        (fit := jaxrel.fit(jaxrel.Weibull(), data, by="lot")).save(tmp_path / "wordy.jaxrel")
        opened = jaxrel.load(tmp_path / "wordy.jaxrel")
        codes, values, _ = opened.data.labels.column("remark")
        assert values[codes].tolist() == remarks and opened.groups == fit.groups == opened.to_frame()["group"].to_list()
    assert log.to_frame()["unit"].unique(maintain_order=True).to_list() == remarks
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 200e6  # padded to the longest, one column would take 1.6 GB


class Tabled(jaxrel.Exponential):
    extra: object = eqx.field(static=True, default=None)


def test_what_could_not_be_opened_is_not_written(tmp_path, monkeypatch):
    data, path = jaxrel.Lifetimes([1.0, 2.0, 3.0]), tmp_path / "fit.jaxrel"
    jaxrel.fit(Tabled(extra=(np.inf, frozenset([(1, 2)]))), data).save(path)
    assert jaxrel.load(path).model.extra == (np.inf, frozenset([(1, 2)]))
    with pytest.raises(InputError, match="its field 'extra'"):
        jaxrel.fit(Tabled(extra=abs), data).save(path)
    with monkeypatch.context() as patch, pytest.raises(InputError, match="could not be opened again"):
        patch.setitem(LIMITS, "bytes in a file", 1000)
        jaxrel.fit(Tabled(), data).save(path)
    assert jaxrel.load(path).model.extra[0] == np.inf


def test_writing_keeps_links_and_modes(tmp_path):
    fit, real, link = (
        jaxrel.fit(jaxrel.Weibull(), jaxrel.Lifetimes([1.0, 2.0, 3.0])),
        tmp_path / "real",
        tmp_path / "link",
    )
    link.symlink_to(real)
    for mode in (0o600, 0o664):
        fit.save(link)
        real.write_bytes(b"old")
        real.chmod(mode)
        fit.save(link)
        assert link.is_symlink() and real.stat().st_mode & 0o777 == mode and jaxrel.load(real).loglik == fit.loglik
    assert sorted(tmp_path.iterdir()) == [link, real]


def test_any_damage_gives_a_clear_error_or_the_same_fit(tmp_path):
    fit, path = jaxrel.fit(jaxrel.Weibull(), jaxrel.Lifetimes([1.0, 2.0, 3.0])), tmp_path / "fit.jaxrel"
    fit.save(path)
    whole, refused = path.read_bytes(), 0
    for position in range(0, len(whole), 2):
        path.write_bytes(whole[:position] + bytes([whole[position] ^ (1 << position % 7)]) + whole[position + 1 :])
        try:
            assert jaxrel.load(path).params == fit.params
        except InputError as error:
            refused += str(path) in str(error)
    assert refused > len(whole) / 5
    with zipfile.ZipFile(io.BytesIO(whole)) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    edits = [(b'"array0"', b'"array4"'), (b'"by"', b'"my"'), (b'"version": 3', b'"version": 0'), (b'"Groups"', b"[]")]
    for header in (b"[]", b"[" * 100_000, *(members["header.json"].replace(*edit) for edit in edits)):
        with zipfile.ZipFile(path, "w") as archive:
            for name, content in (members | {"header.json": header}).items():
                archive.writestr(name, content)
        with pytest.raises(InputError, match="damaged"):
            jaxrel.load(path)


def test_migrations_run_in_turn(monkeypatch):
    monkeypatch.setitem(migrations.STEPS, 2, lambda record: record | {"fields": {"was": record["fields"]["adaptive"]}})
    monkeypatch.setattr(migrations, "VERSION", 3)
    old = {"dict": {"settings": [{"record": "Settings", "fields": {"starts": 4}}]}}
    assert migrations.upgraded(old, 1) == {"dict": {"settings": [{"record": "Settings", "fields": {"was": False}}]}}
    assert migrations.upgraded(old, 3) == old
