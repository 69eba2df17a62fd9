"""Warranty records as they are exported: a row for each unit or lot, or claims with a table of lots."""

import json
import re

import claims
import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose

import jaxrel
from jaxrel import InputError

END = "2024-06-30"
CLAIMS = """VIN,Build date,Sale date,Repair date,Claim date,Odometer
A,2024-01-10,2024-02-01,2024-03-02,2024-03-12,1500
B,2024-01-20,,2024-04-01,2024-04-03,
C,2024-02-05,2024-02-25,2024-06-25,2024-07-02,9000
"""
LOTS = "Month,Units built\nJan-24,100\nFeb-24,50\nMar-24,70\n"


@pytest.fixture
def read(tmp_path):
    def read(text=CLAIMS, lots=LOTS, **options):
        (tmp_path / "claims.csv").write_text(text), (tmp_path / "lots.csv").write_text(lots or "")
        return jaxrel.read_lifetimes(
            tmp_path / "claims.csv", lots=lots and tmp_path / "lots.csv", **{"end": END} | options
        )

    return read


def test_claims_with_a_table_of_production(read):
    data = read()
    found = data.labels.claims
    assert_allclose(data.counts, [1, 1, 1, 98, 49, 70])
    assert found.claimed.tolist() == [True, True] + [False] * 4  # the third was reported after the end
    assert_allclose(found.sale[:3], [22, np.nan, np.nan])
    assert_allclose([found.failure[:2], found.report[:2], found.mileage[:2]], [[52, 72], [62, 74], [1500, np.nan]])
    assert_allclose(found.age[3:], [166, 136, 106])  # from the middle of each month
    assert_allclose(data.time[:3], [30, 72, 146])  # a plain law counts from the sale, if that is known


def test_a_month_of_production_does_not_blur_the_end(read):
    by_month = re.sub(r"(?m)^(\w,2024-\d\d)-\d\d", r"\1", CLAIMS)
    assert read(by_month).labels.claims.claimed.sum() == 2


def test_claims_with_a_table_of_sales(read):
    data = read(CLAIMS.replace("2024-01-20,,", "2024-01-20,2024-03-01,"), "sales month,sold\n2024-02,40\n2024-03,60\n")
    assert not data.labels.claims.made.any() and data.counts[3:].tolist() == [38, 59]
    assert_allclose(data.labels.claims.failure[:2], [30, 31])


def test_lots_that_differ_in_a_column():
    frame = pl.DataFrame({"made": ["2024-01-05"] * 2, "failed": ["2024-02-01", "2024-03-01"], "plant": ["N", "S"]})
    lots = pl.DataFrame({"month": ["2024-01"] * 2, "plant": ["S", "N"], "produced": [10, 20]})
    data = jaxrel.read_lifetimes(frame, lots=lots, end=END)
    codes, names, _ = data.labels.column("plant")
    assert dict(zip(names, np.bincount(codes, data.counts), strict=True)) == {"N": 20, "S": 10}


def test_whole_months(read):
    data = read(
        "production month,failure month,count\n2024-01,2024-03,2\n2024-01,,98\n2024-02,,50\n", None, time_unit="months"
    )
    assert data.labels.claims.tick == 1
    assert_allclose([data.labels.claims.failure, data.labels.claims.age], [[2, np.nan, np.nan], [5, 5, 4]])


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        (
            {"text": CLAIMS.replace("2024-02-01", "2024-01-01")},
            r"row 2: the sale \(Sale date\) is before the production",
        ),
        ({"text": CLAIMS.replace("2024-04-03", "2024-03-03")}, r"row 3: the report .* is before the failure"),
        ({"text": CLAIMS.replace("1500", "-3")}, "row 2: .*Odometer is negative"),
        ({"lots": LOTS.replace("100", "1")}, "lots.csv, row 2: the lot has more claims than units"),
        ({"lots": LOTS.replace("Feb-24", "Apr-24")}, "claims.csv, row 4: lots.csv has no lot for this claim"),
        ({"lots": None, "end": "2024-07-31", "produced": "Build date"}, "every row of claims.csv is a claim"),
        ({"end": None}, "give end="),
        ({"warranty": 3, "end": "2024-07-31"}, "most claims lie past the warranty, which was taken as 3 days"),
    ],
)
def test_bad_input_is_named_by_row(read, changes, message):
    with pytest.raises(InputError, match=message):
        read(**changes)


def test_claims_past_the_cover_are_named_and_do_not_count(read):
    for limit in ({"warranty": 100}, {"mileage_limit": 5000}):
        data = read(end="2024-07-31", **limit)
        assert data.labels.claims.claimed.sum() == 2 and any("row 4" in each for each in data.labels.cautions)


def test_lives_that_were_read_before_are_the_same():
    frame = (
        claims.vehicles(0, 300, scale=900).export(2000).filter(pl.col("reported").is_not_null() | (pl.col("sold") > 0))
    )
    frame = frame.drop("km", "paid").rename({"sold": "sale date"})
    new, old = (
        jaxrel.read_lifetimes(frame, end=claims.day(2000), produced=each, reported=each) for each in ("auto", None)
    )
    assert new.labels.claims is not None and old.labels.claims is None
    assert_allclose([new.time, new.failed], [old.time, old.failed])
    early = frame.with_columns(reported=pl.col("failed_on") - pl.duration(days=3))  # as a fault is, before a removal
    data = jaxrel.read_lifetimes(early, end=claims.day(2000))
    assert_allclose(data.time, old.time)
    assert any("were read as plain lives" in each for each in data.labels.cautions)


def test_a_saved_reading_keeps_the_lots(read, cli, tmp_path):
    expected, saved = read(warranty=200).counts, tmp_path / "reading.toml"
    flags = "--lots", tmp_path / "lots.csv", "--end", END, "--warranty", 200, "--save", saved, "--json"
    found = json.loads(cli("inspect", tmp_path / "claims.csv", *flags).out)
    assert (found["layout"], found["parts"], found["files"][1]["layout"]) == ("claims", 220, "lots")
    assert_allclose(jaxrel.read_lifetimes(tmp_path / "claims.csv", reading=saved).counts, expected)


def test_lots_that_repeat_and_rows_without_a_claim_are_named(read):
    data = read(CLAIMS + "D,2024-03-03,,,,\n", LOTS + "Feb-24,50\n")
    assert all(
        any(place in each for each in data.labels.cautions) for place in ("lots.csv, row 3", "claims.csv, row 5")
    )


def test_the_command_line_tells_units_from_a_log(cli, tmp_path):
    frame = claims.vehicles(0, 300, scale=900).export(700)
    frame.with_columns(
        Status=pl.when(pl.col("reported").is_null()).then(pl.lit("Active")).otherwise(pl.lit("Claimed"))
    ).write_csv(path := tmp_path / "units.csv")
    for more in ((), ("--cost", "paid")):
        assert json.loads(cli("inspect", path, "--end", claims.day(700), "--json", *more).out)["layout"] == "claims"
    path.write_text(
        "unit,build date,date,repair date\n"
        + "".join(f"{n % 2},2020-01-01,2021-0{n}-05,2021-0{n}-07\n" for n in range(1, 9))
    )
    assert json.loads(cli("inspect", path, "--json").out)["reads"] == "events"
