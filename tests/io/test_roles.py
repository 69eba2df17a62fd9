"""Words, doubts and refusals."""

import datetime as dt
import io

import numpy as np
import pandas as pd
import polars as pl
import pytest

import jaxrel
from jaxrel import InputError, read_events, read_lifetimes

ORDERS = "asset,date\na,2021-03-01\nb,2021-05-01\na,2021-09-01\n"
REGISTER = "asset,installed\na,2021-01-01\nb,2021-02-01\nc,2021-02-02\n"
ENDED = {"end": "2021-12-31"}


def read(reader, content, register=None, **options):
    return reader(io.StringIO(content), **options, **({"register": io.StringIO(register)} if register else {}))


@pytest.mark.parametrize(
    ("content", "options", "bounds"),
    [
        ("t,Type\n4,Exact\n5,Left\n6,Right", {}, [(4, 4), (0, 5), (6, np.inf)]),
        ("t,Censoring,entry\n5,L,2\n6,R,1", {}, [(2, 5), (6, np.inf)]),
        (
            "lower,upper,cens\n4,,exact\n5,,left\n,5,Left-censored\n6,,right\n1,2,interval",
            {},
            [(4, 4), (0, 5), (0, 5), (6, np.inf), (1, 2)],
        ),
        ("time,time2,kind\n4,,Exact\n1,2,Interval", {"upper": "time2"}, [(4, 4), (1, 2)]),
        ("Last inspected,F/S,State end time\n1,F,2\n4,F,4\n6,S,6", {}, [(1, 2), (4, 4), (6, np.inf)]),
        ("lower,upper,entry\n0,5,2\n,7,3", {}, [(2, 5), (3, 7)]),
        ("t,failed\n4,1\n6,0", {"resolution": 1}, [(3.5, 4.5), (6, np.inf)]),
    ],
)
def test_sides_of_censoring(content, options, bounds):
    assert read(read_lifetimes, content, **options).to_frame().select("lower", "upper").rows() == bounds


@pytest.mark.parametrize(
    ("content", "options"),
    [
        *((f"t,mode\n4,Seal\n6,{word}", {}) for word in ("censored", "None", "SUSPENSION", "no failure", "Running")),
        ("t,failed,mode\n4,1,Seal\n6,0,Censored", {}),
        ("t;failed\n4;1,0\n6;0,00", {}),
        ("t,Side,failed\n4,Left,1\n6,Right,0", {}),
        ("t,Why\n4,Leak\n6,Upgrade\n9,Trial", {"codes": {"Upgrade": "end", "Trial": "ignore", "*": "failure"}}),
        ("Time (days),failed,age\n4,1,60\n6,0,70", {}),
        ("time,failed,entry\n[h],-,h\n4,1,0\n6,0,0", {}),
        ("t,failed\n---,--\n4,1\n6,0", {}),
        ("life,failed,x\nhours,,days\n4,1,1\n6,0,2", {}),
        ('"time","failed"\n"a",4,1\n"b",6,0', {}),
        ('"","time","failed"\n"1",4,1\n"2",6,0', {}),
        ('t,failed,remark\n4,1,"worn,\nbadly, so 2 swapped"\n6,0,"3, 4,\n5"', {}),
        ("t,failed,lot\n4,1,7.0\n6,0,7\n9,1,8", {"where": {"lot": 7}}),
        ("t,failed\n4:00:00,1\n6:00,0", {"time_unit": "hours"}),
        ("t,failed\n4,1\n9,1", {"end": 6}),
    ],
)
def test_one_failure_at_4_and_one_survivor_at_6(content, options):
    lives = read(read_lifetimes, content, **options)
    assert (lives.time.tolist(), lives.failed.tolist()) == ([4, 6], [True, False])
    assert set(lives.labels.causes) <= {"Seal"}


@pytest.mark.parametrize(
    ("reader", "content", "options", "caution"),
    [
        (read_lifetimes, "t,failed,Wt\n4,1,2\n6,0,3", {}, "count='Wt'"),
        (read_lifetimes, "t,c\n4,1\n6,0", {}, "failed='c'"),
        (read_lifetimes, "t,Part condition\n4,cracked\n6,fine", {}, "failed='Part condition'"),
        (read_lifetimes, "t,Removal date\n4,2021-01-02\n6,", {}, "removed='Removal date'"),
        (read_lifetimes, "t,failed,Start age\n4,1,1\n6,0,2", {}, "entry='Start age'"),
        (read_lifetimes, "days,failed,age\n4,1,60\n6,0,70", {}, "time='days'"),
        (read_lifetimes, "t,mode\n4,Seal\n6,", {}, "is blank were read as failures"),
        (read_lifetimes, "Time (h),Entry (days)\n400,1\n600,2", {}, "different units"),
        (read_lifetimes, "t,cens\n1,1\n2,1\n3,1\n4,0\n9,0\n9,0\n9,0", {}, "looks reversed"),
        (read_lifetimes, "serial,t\na,4\na,4\nb,6", {}, "drop_duplicates"),
        (read_lifetimes, "installed,removed\n2020-01-01,2020-03-01\n2020-01-01,", ENDED, "Every date under 'removed'"),
        (read_events, "unit,time\na,4\nb,6", {}, "stops at a failure.*end="),
        (read_events, "unit,time,Qty\na,4,2\na,6,1", {}, "count='Qty'"),
        (read_events, "unit,time,count\na,4,1\na,6,2\na,7,3", {}, "count='count'"),
        (read_events, "unit,time,Job class\na,4,X\na,6,Y", {}, "event='Job class'"),
        (read_events, "unit,time,event,State\na,4,CM,Closed\na,6,CM,Cancelled", {}, "where="),
        (
            read_events,
            "unit,time,event\na,4,CM\na,6,Repair",
            {"codes": {"CM": "failure", "*": "ignore"}},
            "'Repair' kept",
        ),
        (read_events, "unit,date,Removal date\na,2021-01-01,2021-06-01\na,2021-02-01,", {}, "retired='Removal date'"),
        (read_events, "unit,Reported,hours\na,2021-01-01,2\na,2021-02-01,3", {}, "time='Reported'"),
        (read_events, "unit,date\na,2021-01-01\na,2021-01-01\n", {"time_unit": "hours"}, "resolution=24"),
        (read_events, ORDERS + "a,2021-09-01\n", {}, r"exact duplicate.*row 5"),
        (read_events, ORDERS, {"register": REGISTER}, "last row, on 2021-09-01.*end="),
        (read_events, ORDERS, {"register": REGISTER.replace("2021", "2001")} | ENDED, "start="),
        (
            read_events,
            ORDERS,
            {"register": "asset,installed,Status\na,2021-01-01,Active\nb,2021-01-01,Scrapped"},
            "retired=",
        ),
        (read_events, ORDERS, {"register": REGISTER, "end": 2021}, "read as ages"),
    ],
)
def test_cautions_name_the_option(reader, content, options, caution):
    labels = read(reader, content, **options).labels
    assert pl.Series(labels.cautions, dtype=pl.String).str.contains(caution).any(), labels.cautions


def test_ordinary_columns_raise_no_caution_and_are_listed():
    labels = read(read_lifetimes, "t,failed,female,heat\n4,1,0,60\n4,1,0,60\n6,0,1,80").labels
    assert not labels.cautions and "not used: female, heat" in labels.reading
    assert labels.using("Female").reading == labels.reading.replace("female, ", "")
    assert labels.using("heat", "female").reading == labels.reading.replace("; not used: female, heat", "")


@pytest.mark.parametrize(
    ("reader", "content", "options", "message"),
    [
        (read_events, ORDERS + "z,2021-04-01", {"register": REGISTER}, "row 5: asset 'z' is not in the register"),
        (
            read_events,
            ORDERS + "c,2021-01-15",
            {"register": REGISTER},
            r"row 5 \(unit c\): .*before its unit was installed",
        ),
        (read_events, ORDERS, {"register": REGISTER + "a,2020-01-01"}, "row 5: asset 'a' is also in row 2"),
        (read_events, ORDERS, {"register": "asset,retired\na,2021-04-01\nb,"}, "row 4 .*after its unit was retired"),
        (read_events, "asset,time\na,5", {"register": REGISTER}, "'b' has no row.*end="),
        (read_events, ORDERS, {"register": REGISTER + "Printed in May,"}, "row 5: .*looks like a footer"),
        (read_events, "asset,time\na,5", ENDED, "end is a date.*holds ages"),
        (read_events, ORDERS, {"end": 100}, "unit a has no install date"),
        (read_events, ORDERS, {"start": "2022-01-01"} | ENDED, "is after end"),
        (read_events, ORDERS, {"end": "soon"}, "end must be a date"),
        (read_events, ORDERS, {"end": "03/04/2021"}, "end is '03/04/2021'.*date_order"),
        (read_events, ORDERS, {"start": "2030-01-01"}, "no rows left.*3 rows before"),
        (read_events, ORDERS, {"where": {"site": "north"}}, "no file has a column 'site'"),
        (read_events, ORDERS, {"where": {"asset": "q"}}, "no row has asset = 'q'"),
        (read_events, ORDERS, {"codes": {"*": "ignore"}}, "no event column"),
        (read_events, "time,event\n1,CM", {"codes": {"CM": "ignore"}}, "no rows left"),
        (read_events, "time,count\n1,2.5", {}, "row 2: count is not a whole number"),
        (read_events, "time,count\n1,1e12", {}, "past the limit"),
        (read_events, 'note,time,event\n"a,1,CM\nb",2,CM\n', {}, "row 2: a quotation mark"),
        (read_lifetimes, "installed,failed on\n2020-01-01,", {}, "row 2: .*still running.*end="),
        (read_lifetimes, "installed,failed on\n2020-01-01,2019-01-01", {}, "row 2: .*before it was installed"),
        (read_lifetimes, "installed,removed,status\n2020-01-01,,F", ENDED, "row 2: .*no date"),
        (read_lifetimes, "t,censoring\n4,Interval", {}, "row 2: an interval needs two bounds"),
        (read_lifetimes, "t,failed,mode\n4,0,Seal\n6,1,", {}, "looks reversed.*censored='failed'"),
        (read_lifetimes, "Hours,Failures,Survivors\n4,3,0\n6,5,9", {}, "layout='inspections'"),
        (read_lifetimes, "Lot,Shipped,Feb,Apr\nJan,9,1,1", {"layout": "nevada"}, "'Apr' follows 'Feb'"),
        (read_lifetimes, "Lot,Shipped,Feb,Mar\nJan,9,6,6", {"layout": "nevada"}, "row 2: .*more returns"),
        (read_lifetimes, "Lot,Shipped,Feb,Mar\nJan,9,1,1\nMar,9,1,", {"layout": "nevada"}, "row 3: .*before its month"),
        (read_lifetimes, "age,failed,inspected\n1,2,10\n2,3,30", {"layout": "inspections"}, "row 2: more parts"),
    ],
)
def test_refusals_name_the_place(reader, content, options, message):
    with pytest.raises(InputError, match=message):
        read(reader, content, **options)


def test_dates_follow_each_other_in_order_and_a_bare_end_is_a_whole_day():
    orders = "asset,date,time\na,25/03/2021,06:00\na,01/04/2021,6:00 PM\na,02/04/2021,00:30\n"
    log = read(read_events, orders, register="asset,installed\na,01/03/2021", end="01/04/2021")
    np.testing.assert_allclose(log.ages(), [24.25, 31.75, 32])


def test_a_unit_seen_only_in_ignored_rows_has_no_failures():
    content = "unit,time,event\na,4,CM\nb,6,Look\n"
    assert read(read_events, content, codes={"*": "ignore"}, end=9).failures.tolist() == [1, 0]


def test_durations_follow_the_time_unit():
    spans = [dt.timedelta(hours=36), dt.timedelta(days=3)]
    arrays = [np.array(spans, f"timedelta64[{unit}]") for unit in ("h", "s", "ns")]
    frames = [pl.DataFrame({"time": spans}), pd.DataFrame({"time": spans}), pd.DataFrame({"time": arrays[1]})]
    for unit, expected in (("hours", [36, 72]), (None, [1.5, 3])):
        for frame in frames:
            assert read_lifetimes(frame, time_unit=unit).time.tolist() == expected
            assert read_events(frame, time_unit=unit).ages().tolist() == expected
    for values in (*arrays, spans, frames[0]["time"], frames[1]["time"]):
        assert jaxrel.Lifetimes(values, time_unit="hours").time.tolist() == [36, 72]
        assert jaxrel.Events.from_gaps(values, time_unit="days").gap.tolist() == [1.5, 3]
    mixed = jaxrel.Lifetimes(arrays[0], entry=np.array([1, 2], "timedelta64[D]"))
    assert (mixed.time.tolist(), mixed.entry.tolist(), mixed.labels.time_unit) == ([36, 72], [24, 48], "hours")
    assert jaxrel.Lifetimes(arrays[2]).time.tolist() == [1.5, 3]


def test_a_mode_that_survivors_have_too_is_a_kind_of_part():
    lives = read(read_lifetimes, "t,failed,mode\n2,1,a\n4,0,a\n3,1,b\n9,0,b")
    fits = jaxrel.fit(jaxrel.Exponential(), lives, by="mode")
    np.testing.assert_allclose(fits.params["rate"], [1 / 6, 1 / 12])
    masked = jaxrel.fit(
        jaxrel.Exponential(), jaxrel.Lifetimes([2, 4, 3, 9], [1, 1, 1, 0], cause=["a", None, "b", None]), by="cause"
    )
    np.testing.assert_allclose(masked.params["rate"], 1 / 18)
    assert "4 parts" in masked.summary() and "1 failures have no cause" in masked.summary()


@pytest.mark.parametrize("units", [[0, 2], np.array([0, -1]), np.array([True, False, True])])
def test_units_are_taken_by_any_kind_of_position(units):
    assert jaxrel.Events.from_gaps([[1.0, 2.0], [3.0], [4.0, 5.0]]).take(units).gap.tolist() == [1, 2, 4, 5]
