"""Names are one witness. Without them a file gives the same answer, or says what is in doubt."""

import csv
import io
import re

import numpy as np
import pytest
from exports import exports

from jaxrel import InputError, read_events, read_lifetimes
from jaxrel.io.cells.intake import Dialect, read_table
from jaxrel.io.evidence.kind import is_event_log
from jaxrel.io.roles.vocabulary import recognizer

LAYOUTS = list(exports(0))
SEEDS = range(4)


def as_file(rows):
    csv.writer(buffer := io.StringIO(), lineterminator="\n").writerows(rows)
    return io.StringIO(buffer.getvalue())


def disguised(table, generator, chosen):
    """The `chosen` columns under meaningless words, and all in another order."""
    words = ["".join(generator.choice(list("bcfgjklpqvxz"), 6)) for _ in table[0]]
    header = [words[n] if n in chosen else name for n, name in enumerate(table[0])]
    order = generator.permutation(len(header))
    return [[row[n] for n in order] for row in [header, *table[1:]]], [words[n] for n in chosen]


def answer(export, table, register, as_the_command_does=False):
    """For a law, the command line first tells a log from a table of lives."""
    log, options = export.log, export.options | ({"register": as_file(register)} if register else {})
    if as_the_command_does and not register and "layout" not in options:
        log = is_event_log(read_table(as_file(table), recognizer([]), Dialect()), options, Dialect())
    data = (read_events if log else read_lifetimes)(as_file(table), **options)
    data = data.lifetimes() if log and as_the_command_does else data
    return sorted(data.to_frame().rows(), key=str), " ".join(data.labels.cautions)


def outcome(export, table, register, words, command):
    try:
        expected = answer(export, [export.header, *export.rows], export.register, command)[0]
    except InputError:
        assert command and export.log  # these orders have no life that begins at a known renewal
        return "refused"
    try:
        found, cautions = answer(export, table, register, command)
    except InputError as error:
        assert re.search(r"--[a-z]+|register=", str(error)), error
        return "refused"
    return "same" if found == expected else "cautioned" if any(word in cautions for word in words) else "different"


@pytest.mark.parametrize("layout", LAYOUTS)
def test_with_every_column_renamed_a_file_is_read_the_same_or_refused(layout):
    for seed, command in np.ndindex(len(SEEDS), 2):
        export, generator = exports(seed)[layout], np.random.default_rng(seed)
        table, words = disguised([export.header, *export.rows], generator, range(len(export.header) - export.fixed))
        register = export.register and disguised(export.register, generator, range(len(export.register[0])))[0]
        found = outcome(export, table, register, words, command)
        assert found == "same" or (found == "refused" and (command or layout not in BY_VALUES_ALONE)), (seed, found)


BY_VALUES_ALONE = {"events", "numbered units", "failures alone", "one unit", "flags", "spells", "spells with an age"}
BY_VALUES_ALONE |= {"windows", "registered orders", "typed orders", "unix time", "ages", "ages and words", "modes"}
BY_VALUES_ALONE |= {"dates", "chart", "exposure", "dated spells"}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_with_one_column_renamed_no_other_answer_comes_without_a_word(layout):
    for seed in SEEDS[:2]:
        export, generator = exports(seed)[layout], np.random.default_rng(seed)
        for column in range(len(export.header) - export.fixed):
            table, words = disguised([export.header, *export.rows], generator, [column])
            assert outcome(export, table, export.register, words, False) != "different", export.header[column]


def read(content, reader=read_events, **options):
    return reader(io.StringIO(content), **options)


def test_spells_and_flags_give_the_plain_log():
    for seed in SEEDS:
        found = {name: answer(e, [e.header, *e.rows], None)[0] for name, e in exports(seed).items() if e.log}
        for name in ("spells", "spells with an age", "dated spells", "flags", "gaps with ends", "events by time"):
            assert found[name] == found["events"], name


def test_a_usual_name_may_mean_something_else():
    rows = [(unit, t, "End" if t == 9 else "CM") for unit in "PQR" for t in (2, 5, 9)]
    for column, values in (("unit", ["hours"] * 9), ("id", range(9)), ("system", ["fan", "seal"] * 5)):
        content = "".join(f"{own},{u},{t},{e}\n" for own, (u, t, e) in zip(values, rows, strict=False))
        assert read(f"{column},press,time,event\n{content}").units.tolist() == ["P", "Q", "R"]
    jobs = "".join(f"a,2021-0{n + 1}-01,{length}\n" for n, length in enumerate([4, 2, 7, 1, 5, 3]))
    for name in ("Duration", "hours", "Time"):
        assert read(f"unit,Reported,{name}\n{jobs}", start="2021-01-01").ages()[-1] == 151


@pytest.mark.parametrize(
    ("reader", "content", "flags"),
    [
        (read_events, "unit,x\na,5\na,2\na,9\nb,4\nb,1", ["time='x'", "gap='x'"]),
        (read_events, "unit,Opened,Closed\na,2021-01-01,2021-01-02\na,2021-03-01,2021-03-04", ["'Opened'", "'Closed'"]),
        (read_events, "id,start,stop,failed\na,44000,44100,1\na,44100,44300,0", ["day numbers", "time='stop'"]),
        (read_events, "id;start;stop;failed;age\na;0;900;1;7\na;900;1.100;1;7\na;1.100;1.250;0;7", ["--decimal"]),
        (read_events, "p,q\n1003,9.5\n1007,2.5\n1010,7.5\n1019,1.5\n1020,4.5\n1031,3", ["time='q'", "time='p'"]),
        (read_lifetimes, "p,q\n4.5,1\n6.5,0\n7.5,1", ["failed='q'", "censored=", "time='p'"]),
        (read_lifetimes, "p,q,failed\n4.5,20.5,1\n6.5,3.5,0", ["time='p'", "time='q'"]),
        (read_lifetimes, "age,start,stop,failed\n60,1,5,1\n70,2,9,0\n55,3,4,1", ["time='age'", "--layout intervals"]),
        (read_lifetimes, "from,to,exposure,failures\n0,1,90,4\n1,2,80,7", ["--layout exposure"]),
        (read_lifetimes, "Age,Number of failures,Parts suspended\n1,4,9\n2,7,3", ["inspections", "inspected-once"]),
    ],
)
def test_two_plausible_readings_are_refused_with_the_option_for_each(reader, content, flags):
    with pytest.raises(InputError) as error:
        read(content, reader)
    assert all(flag in str(error.value) for flag in flags), error.value


@pytest.mark.parametrize(
    ("content", "times"),
    [
        ("616.5\n830\n12", [616.5, 830, 12]),
        ("616.5,F\n830,S\n12,F", [616.5, 830, 12]),
        (" 616.5;F\n830;S\n12;F", [616.5, 830, 12]),
        ("Life,Failed,A,B\n4,N,N,N\n5,Y,N,N\n6,N,N,N", [4, 5, 6]),
        (",2023\nLife,Failed\n4,N\n5,Y\n6,N", [4, 5, 6]),
    ],
)
def test_no_row_of_data_is_taken_for_the_header(content, times):
    assert read(content, read_lifetimes).time.tolist() == times


@pytest.mark.parametrize(
    "content",
    [
        "hours,failed,count\n50,0,288\n230,1,1\n250,0,124\n334,1,1\n423,1,1\n450,0,99\n990,1,2\n1009,0,2\n2050,0,1",
        "heat,time,failed,n\n" + "".join(f"{h},{h},1,1\n{h},{h + 9},1,1\n{h},500,0,7\n" for h in (150, 170, 190)),
        "group,time,state\n" + "".join(f"{g},{t},F\n{g},{t},S\n" for g, t in zip("abcd", (4, 9, 2, 7), strict=True)),
    ],
)
def test_groups_that_end_in_survivors_are_no_log(content):
    table = read_table(io.StringIO(content), recognizer([]), Dialect())
    assert not is_event_log(table, {}, Dialect()) and not is_event_log(table, {}, Dialect(), leaning=True)


def test_the_length_of_a_job_is_not_taken_for_a_life():
    jobs = "".join(f"P{n % 2},2021-0{n}-01,2021-0{n}-0{n + 1}\n" for n in range(1, 7))
    for header in ("Asset,Date,Finished\n", "Asset,Opened,Closed\n"):
        assert is_event_log(read_table(io.StringIO(header + jobs), recognizer([]), Dialect()), {}, Dialect())
    with pytest.raises(InputError, match="unit='p'"):
        read("p,q,r\n" + jobs, read_lifetimes)
