"""Fits streamed from a Parquet file, against those of the whole file in memory."""

import json

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal

import jaxrel
from jaxrel import InputError, PowerLaw

pytestmark = pytest.mark.filterwarnings("ignore:In the piece")


@pytest.fixture
def log():
    generator = np.random.default_rng(0)
    lengths = generator.integers(1, 12, 200)
    lengths[50] = 700  # longer than two pieces
    frame = pl.DataFrame({"Asset": np.repeat([f"P{n}" for n in range(200)], lengths)})
    frame = frame.with_columns(age=generator.exponential(size=frame.height)).with_columns(
        pl.col("age").cum_sum().over("Asset"),
        event=pl.when(pl.col("Asset").is_last_distinct()).then(pl.lit("end")).otherwise(pl.lit("failure")),
    )
    return frame


def streamed(frame, folder, model=None, **options):
    if not (folder / "log.parquet").exists():
        frame.write_parquet(folder / "log.parquet", row_group_size=128)
    return jaxrel.fit_file(model or PowerLaw(), folder / "log.parquet", folder / "fits [1]", **{"rows": 300} | options)


def test_the_fits_are_those_of_the_whole_file(log, tmp_path):
    whole = jaxrel.fit(PowerLaw(), jaxrel.read_events(log), by="unit").to_frame()
    assert_frame_equal(streamed(log, tmp_path).collect(), whole)
    assert {"converged", "too_little_data"} <= set(whole["status"])
    assert len(list((tmp_path / "fits [1]").glob("*.parquet"))) > 3


def test_lives_are_streamed_by_a_column(tmp_path):
    lives = np.random.default_rng(0).weibull(2, 1000)
    parts = pl.DataFrame({"lot": np.arange(1000) // 40, "hours": np.minimum(lives, 1), "failed": lives < 1})
    whole = jaxrel.fit(jaxrel.Weibull(), jaxrel.read_lifetimes(parts), by="lot").to_frame()
    assert_frame_equal(streamed(parts, tmp_path, jaxrel.Weibull(), by="lot").collect(), whole)


def test_a_run_resumes_from_its_finished_pieces_and_no_other_run_does(log, tmp_path):
    first = streamed(log, tmp_path).collect()
    kept, lost, *_ = sorted((tmp_path / "fits [1]").glob("*.parquet"))
    lost.unlink()
    written = kept.stat().st_mtime_ns
    assert_frame_equal(streamed(log, tmp_path).collect(), first)
    assert kept.stat().st_mtime_ns == written
    with pytest.raises(InputError, match="other data or settings"):
        streamed(log, tmp_path, PowerLaw(shape=1))


@pytest.mark.parametrize("before", ["P3", "P150"])
def test_a_scattered_unit_is_refused_before_any_work(log, tmp_path, before):
    row = log["Asset"].index_of(before)
    scattered = pl.concat([log[:row], log[:1], log[row:]])
    with pytest.raises(InputError, match=f"row {row}: Asset 'P0' began in row 0.*sort"):
        streamed(scattered, tmp_path, read={"unit": "Asset"})
    assert not (tmp_path / "fits [1]").exists()


@pytest.mark.parametrize(("name", "message"), [("p0 ", "'p0' began in row 0"), (None, "Asset is blank")])
def test_a_name_is_one_however_it_is_spelled_and_is_never_blank(log, tmp_path, name, message):
    with pytest.raises(InputError, match=message):
        streamed(log.with_columns(log["Asset"].scatter(log.height - 1, name)), tmp_path)


def test_a_piece_that_was_cut_short_is_fitted_again(log, tmp_path):
    first, piece = streamed(log, tmp_path).collect(), tmp_path / "fits [1]" / "fits-000001.parquet"
    piece.write_bytes(piece.read_bytes()[:-20])
    assert_frame_equal(streamed(log, tmp_path).collect(), first)


def test_a_bad_row_is_named_by_its_place_in_the_file_and_earlier_fits_are_kept(log, tmp_path):
    with pytest.raises(InputError, match="log.parquet, row 1500"):
        streamed(log.with_columns(log["age"].scatter(1500, -1.0)), tmp_path, workers=1)
    assert any((tmp_path / "fits [1]").glob("*.parquet"))


@pytest.mark.slow
def test_pieces_with_other_causes_are_refused(log, tmp_path):
    causes = pl.when(pl.col("event") == "failure").then(pl.Series(np.where(np.arange(log.height) < 900, "a", "b")))
    with pytest.raises(InputError, match="recorded causes"):
        streamed(log.with_columns(cause=causes), tmp_path, jaxrel.MarkovSwitching(), starts=1, rows=10**3, max_steps=1)


def test_the_readers_cautions_are_given_once(log, tmp_path):
    with pytest.warns(UserWarning, match="stops at a failure") as caught:
        streamed(log.with_columns(event=pl.lit("failure")), tmp_path)
    assert len(caught) == 1


def test_the_command(log, tmp_path, cli):
    log.write_parquet(file := tmp_path / "log.parquet")
    command = "fit", "power-law", file, "--stream", tmp_path / "fits"
    assert sum(each["groups"] for each in json.loads(cli(*command, "--by", "unit", "--json").out)["statuses"]) == 200
    assert "unit from 'Asset'" in cli(*command, "--by", "unit").err
    assert "--level" in cli(*command, "--by", "unit", "--level", 0.9, code=2).err
    assert "needs --by" in cli(*command, code=2).err
    log.write_csv(tmp_path / "log.csv")
    assert "as Parquet" in cli(*command[:2], tmp_path / "log.csv", *command[3:], "--by", "unit", code=2).err
