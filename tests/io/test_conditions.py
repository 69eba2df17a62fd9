"""Snapshots, and a second file of readings."""

import datetime as dt
import io
import json

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose

import jaxrel
from jaxrel import InputError, PowerLaw, Regression, Weibull, read_events, read_lifetimes
from jaxrel.io.cells import pieces

LIVES = "unit,installed,removed,site\nA,2024-01-01,2024-01-11,north\nB,2024-01-03,,south\n"
LOG = "unit,date,event\nA,2024-01-01,install\nA,2024-01-11,failure\nB,2024-01-03,install\nB,2024-01-06,failure\n"
READINGS = (
    "asset,date,load\nB,2024-01-02,5\nA,2024-01-01,1\nA,2024-01-05,2\nA,2024-01-11,9\nB,2024-01-08,\nB,2024-01-09,6\n"
)
END = {"end": "2024-01-13"}


def text(content):
    return io.StringIO(content)


def spells(data, effect="hazard"):
    """(length, load, failed) for each row that a regression fits."""
    model, met = Regression(
        Weibull() if isinstance(data, jaxrel.Lifetimes) else PowerLaw(), "load", effect=effect
    ).meet(data)
    if isinstance(met, jaxrel.Lifetimes):
        rows = met.time - (0 if met.entry is None else met.entry), met.covariates[:, 0] + model.reference[0], met.failed
    else:
        rows = met.gap, met.row_covariates[:, 0] + model.reference[0], met.kind == jaxrel.FAILURE
    return [tuple(row) for row in np.round(np.column_stack(rows), 6).tolist()]


def test_a_reading_is_not_used_before_its_time():
    lives = read_lifetimes(text(LIVES), conditions=text(READINGS), **END)
    assert spells(lives) == [(4, 1, 0), (6, 2, 1), (6, 5, 0), (4, 6, 0)]
    assert "in 1 row a blank load takes the reading before it" in lives.labels.reading
    log = read_events(text(LOG), conditions=text(READINGS), **END)
    assert spells(log) == [(4, 1, 0), (6, 2, 1), (2, 9, 0), (3, 5, 1), (3, 5, 0), (4, 6, 0)]
    assert spells(log.lifetimes()) == [(4, 1, 0), (6, 2, 1), (3, 5, 1)]


def test_a_days_reading_may_have_come_after_that_days_failure():
    log = read_events(
        text(LOG.replace("01-11,f", "01-11 12:00,f").replace("01-01,i", "01-02,i")), conditions=text(READINGS), **END
    )
    assert [load for _, load, failed in spells(log) if failed] == [2, 5]


def test_readings_for_all_by_site_and_by_age():
    def read(readings):
        return spells(read_lifetimes(text(LIVES), conditions=text(readings), **END))

    assert read("day,load\n2023-12-01,1\n2024-01-04,3\n") == [(3, 1, 0), (7, 3, 1), (1, 1, 0), (9, 3, 0)]
    assert read("site,date,load\nnorth,2023-12-01,1\nSouth,2023-12-01,3\n") == [(10, 1, 1), (10, 3, 0)]
    assert read("unit,age,load\nA,0,1\nA,7,2\nB,0,3\n") == [(7, 1, 0), (3, 2, 1), (10, 3, 0)]
    test = read_lifetimes(text("hours,failed\n3,1\n8,1\n"), conditions=text("hours,load\n0,1\n5,2\n"))
    assert spells(test, "time") == [(3, 1, 1), (5, 1, 0), (3, 2, 1)]


def test_time_before_the_first_reading():
    late = READINGS.replace("B,2024-01-02", "B,2024-01-07")
    with pytest.raises(InputError, match="unit B, from age 0: covariate 'load' has no reading by then"):
        spells(read_lifetimes(text(LIVES), conditions=text(late), **END))
    lives = read_lifetimes(text(LIVES), conditions=text(late), unmatched="drop", **END)
    assert spells(lives)[2:] == [(2, 5, 0), (4, 6, 0)] and lives.entry.tolist() == [0, 4]
    log = read_events(text(LOG), conditions=text(late), unmatched="drop", **END)
    assert log.to_frame().filter(unit="B").select("time", "event").rows() == [(4, "start"), (10, "end")]
    assert "left out, with 1 failure in it" in log.labels.cautions[-1]


@pytest.mark.parametrize(
    ("readings", "message"),
    [
        (READINGS + "A,2024-01-05,3\n", "row 8: load differs from another row's at the same unit and time"),
        (READINGS.replace("A,", "X,").replace("B,", "Y,"), "no value of asset, such as Y, names a unit"),
        ("asset,load\nA,1\n", "no column of dates or ages"),
        ("asset,date\nA,2024-01-01\n", "no column of readings"),
        ("asset,date,load\nA,2024-01-01,1\nA,,2\n", "row 3: date is missing"),
        ("age,load\n0,1\n", "new on different dates"),
    ],
)
def test_bad_readings(readings, message):
    with pytest.raises(InputError, match=message):
        read_lifetimes(text(LIVES), conditions=text(readings), **END)


def test_overlapping_spells():
    with pytest.raises(InputError, match="row 2: the part's next spell starts before this one stops"):
        read_lifetimes(text("unit,start,stop,failed\nA,0,3,0\nA,2,5,1\n"), layout="intervals")


def snapshots():
    """A fails on its third day. B is 10 days old, and misses a day. C leaves early."""
    days = {
        "A": [(1, 1, 0), (2, 1, 0), (3, 4, 1)],
        "B": [(1, 2, 0), (2, None, 0), (4, 3, 0), (5, 3, 0)],
        "C": [(1, 0, 0)],
    }
    rows = [
        (dt.date(2024, 1, day), unit, "X", failed, 24 * (day - 1 + 10 * (unit == "B")), load)
        for unit, own in days.items()
        for day, load, failed in own
    ]
    return pl.DataFrame(sorted(rows), ["date", "serial_number", "model", "failure", "age", "load"], orient="row")


def test_snapshots_as_lives():
    parts = read_lifetimes(snapshots(), layout="snapshots")
    assert_allclose([parts.entry, parts.time], [[0, 10, 13, 0], [3, 12, 15, 1]])
    assert parts.in_service.tolist() == [False, False, True, False]
    assert spells(parts) == [(2, 1, 0), (1, 4, 1), (2, 2, 0), (2, 3, 0), (1, 0, 0)]
    assert "first age in hours" in parts.labels.reading and parts.labels.column("model").values.tolist() == ["X"]
    assert read_lifetimes(snapshots(), layout="snapshots", start="2024-01-02", end="2024-01-04").time.tolist() == [
        3,
        12,
        14,
    ]
    unaged = read_lifetimes(snapshots().drop("age"), layout="snapshots")
    assert unaged.time.tolist() == [3, 2, 5, 1] and "taken to be new at its first row" in unaged.labels.cautions[0]


def test_snapshots_as_a_log():
    again = snapshots().filter(serial_number="A", failure=1).with_columns(date=dt.date(2024, 1, 4), age=72, load=7)
    frame = pl.concat([snapshots(), again], how="vertical_relaxed")
    log = read_events(frame, layout="snapshots")
    assert spells(log) == [(2, 1, 0), (1, 4, 1), (1, 7, 1), (10, 2, 0), (2, 2, 0), (13, 2, 0), (2, 3, 0), (1, 0, 0)]
    assert log.units[log.in_service].tolist() == ["B"]
    assert "1 unit, such as A, went on after failing" in read_lifetimes(frame, layout="snapshots").labels.cautions[0]


def test_snapshots_in_pieces_and_in_files(tmp_path, monkeypatch):
    expected = spells(read_lifetimes(snapshots(), layout="snapshots"))
    assert spells(read_lifetimes(snapshots().partition_by("date"), layout="snapshots")) == expected
    (path := tmp_path / "drives.csv").write_text("A title\n" + snapshots().write_csv())
    monkeypatch.setattr(pieces, "PIECE", 90)
    assert spells(read_lifetimes(path, layout="snapshots")) == expected
    path.write_text(path.read_text() + "2024-01-05,B,X,0,336,8\n")
    with pytest.raises(InputError, match=r"drives.csv, row 11 \(unit B\): the unit has another row with this date"):
        read_lifetimes(path, layout="snapshots")


def test_a_reading_keeps_them(cli, tmp_path):
    for name, content in {"log": LOG, "readings": READINGS, "drives": snapshots().write_csv()}.items():
        (tmp_path / f"{name}.csv").write_text(content)
    saved, log, drives = tmp_path / "reading.toml", tmp_path / "log.csv", tmp_path / "drives.csv"
    said = cli(
        "inspect", log, "--conditions", tmp_path / "readings.csv", "--end", "2024-01-13", "--save", saved, "--json"
    )
    assert json.loads(said.out)["files"][1]["layout"] == "conditions"
    assert spells(read_events(log, reading=saved)) == spells(read_events(log, conditions=text(READINGS), **END))
    assert "3 parts, with 1 failure" in cli("inspect", drives, "--layout", "snapshots", "--save", saved).out
    assert spells(read_lifetimes(drives, reading=saved)) == spells(read_lifetimes(drives, layout="snapshots"))


def test_snapshots_that_are_read_as_something_else_are_doubted():
    fans = jaxrel.datasets.path("simulated_fans")
    assert any("layout='snapshots'" in each for each in read_lifetimes(fans).labels.cautions)
    with pytest.raises(InputError, match="layout='snapshots'"):
        read_events(pl.read_csv(fans).drop("age_hours"), event="failed")


def test_a_first_reading_that_is_blank_can_be_dropped():
    blank = READINGS.replace("B,2024-01-02,5", "B,2024-01-02,")
    lives = read_lifetimes(text(LIVES), conditions=text(blank), unmatched="drop", **END)
    assert spells(lives)[2:] == [(4, 6, 0)]
    frame = snapshots().with_columns(pl.when(pl.col("age") != 240).then("load"))
    assert spells(read_lifetimes(frame, layout="snapshots", unmatched="drop"))[2:] == [(2, 3, 0), (1, 0, 0)]


def test_readings_that_stop_early_are_doubted():
    readings = "unit,date,load\n" + "".join(f"{unit},2024-01-{day:02},1\n" for unit in "AB" for day in range(1, 11))
    for end, doubted in (("2024-01-13", False), ("2024-03-13", True)):
        cautions = read_lifetimes(text(LIVES), conditions=text(readings), end=end).labels.cautions
        assert any("1 record (B) stop early, by up to 63 days" in each for each in cautions) == doubted


def test_monthly_snapshots():
    months = (
        "month,unit,failed\n2023-01,A,0\n2023-02,A,0\n2023-03,A,1\n2023-01,B,0\n2023-02,B,0\n2023-03,B,0\n2023-04,B,0\n"
    )
    parts = read_lifetimes(text(months), layout="snapshots")
    assert_allclose(parts.time, [90, 120], atol=1.3)
    assert parts.labels.today is not None and "end of its period" in parts.labels.cautions[-1]


def test_a_spreadsheets_day_numbers_are_dates():
    frame = snapshots().with_columns(pl.col("date").cast(int) + 25_569)
    assert_allclose(read_lifetimes(frame, layout="snapshots").time, [3, 12, 15, 1])
    readings = text("unit,date,load\nA,45292,1\nA,45296,2\nB,45292,3\n")
    assert spells(read_lifetimes(text(LIVES), conditions=readings, **END)) == [(4, 1, 0), (6, 2, 1), (10, 3, 0)]
