"""A log gives the same ticks however it was saved, or else a message that names the line and the cause."""

import gzip
from datetime import datetime, timedelta

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from dapctl_transport.priming.logs import LogError, LogFormat, read_log

ROWS = 60
RNG = np.random.default_rng(0)
TEMPERATURE = RNG.uniform(-20, 60, ROWS).round(2)
HEATER = RNG.uniform(0, 2500, ROWS).round(1)
HEADER = "Time (s),Heater 1 (W),Temp (°C)"
BODY = [f"{10 * t},{u:.1f},{x:.2f}" for t, (u, x) in enumerate(zip(HEATER, TEMPERATURE, strict=True))]
CLEAN = "\n".join([HEADER, *BODY, ""])
START = datetime(2031, 2, 1, 23, 55)


@pytest.fixture
def read(tmp_path):
    def read(content, period=10.0, x=("Temp (°C)",), u=("Heater 1 (W)",), **form):
        path = tmp_path / "log.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_log(path, list(x), list(u), period, LogFormat(**form))

    return read


def table(header=HEADER, time=lambda t: 10 * t, number="{:.2f}".format, separator=","):
    rows = [[str(time(t)), number(u), number(x)] for t, (u, x) in enumerate(zip(HEATER, TEMPERATURE, strict=True))]
    return "\n".join([header.replace(",", separator), *map(separator.join, rows), ""])


def timed(name, time, separator=","):
    return table(HEADER.replace("Time (s)", name), time, separator=separator)


def stamped(pattern, name="Timestamp", separator=","):
    return timed(name, lambda t: (START + timedelta(seconds=10 * t)).strftime(pattern), separator)


def edited(row, *lines):
    """The clean log with `lines` in place of a row. Row r is line r + 2."""
    return "\n".join([HEADER, *BODY[:row], *lines, *BODY[row + 1 :], ""])


def each_line(change):
    return "".join(change(line) + "\n" for line in CLEAN.splitlines())


def assert_whole(recording):
    np.testing.assert_array_equal(recording.xs[:, 0], TEMPERATURE)
    np.testing.assert_array_equal(recording.us[:, 0], HEATER)


SAME = {
    "clean": CLEAN,
    **{name: CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252", "cp437")},
    "a stray byte": CLEAN.encode() + b"# caf\xe9\n",
    "windows line ends": CLEAN.replace("\n", "\r\n"),
    "old mac line ends": CLEAN.replace("\n", "\r"),
    "no last line end": CLEAN.rstrip(),
    "zeros after a power cut": CLEAN + "\0" * 500,
    "semicolons": table(separator=";"),
    "tabs": table(separator="\t"),
    "pipes": table(separator=" | "),
    "aligned columns": table(separator="    "),
    "single blanks": table(separator=" "),
    "markdown": each_line(lambda line: f"| {line.replace(',', ' | ')} |").replace("\n", "\n|---|---|---|\n", 1),
    "sep line": "sep=~\n" + table(separator="~"),
    "decimal commas": table(separator=";").replace(".", ","),
    "decimal commas between tabs": table(separator="\t").replace(".", ","),
    "decimal commas between blanks": table(separator="  ").replace(".", ","),
    "quoted decimal commas": table(number=lambda v: f'"{v:.2f}"'.replace(".", ",")),
    "three decimal commas": table(number="{:.3f}".format, separator=";").replace(".", ","),
    "thousands commas": table(number='"{:,.2f}"'.format),
    "thousands points": table(number="{:,.2f}".format, separator=";").translate(str.maketrans(",.", ".,")),
    "thousands spaces": table(number="{:,.2f}".format, separator=";").translate(str.maketrans(",.", "\xa0,")),
    "exponents": table(number="{:.18e}".format),
    "typographic minus": CLEAN.replace("-", "−"),
    "negatives in brackets": table(number=lambda v: f"({-v})" if v < 0 else str(v)),
    "units in cells": table(number="{:.2f} °C".format),
    "all quoted": each_line(lambda line: ",".join(f'"{cell}"' for cell in line.split(","))),
    "spaces after commas": CLEAN.replace(",", ", "),
    "trailing separators": each_line(lambda line: line + ","),
    "a title": 'Rig 7, the 5" pipe\n\n' + CLEAN,
    "a title with an open quote": '"Rig 7\n' + CLEAN,
    "export details": "Rate,0.1,10\nChannels,2,3\nTags,Temp (°C),Heater 1 (W)\n\n" + CLEAN,
    "comments": "# made by logger 2.1\n" + edited(9, BODY[9], "# opened valve 3, 4, 5"),
    "a commented header": "# " + CLEAN,
    "a mark before the header": "#\t" + table(separator="\t"),
    "a column named #": "#\t" + table(separator="\t").replace("\n", "\n7\t", ROWS),
    "group names": "Clock,Inputs,Outputs\n" + CLEAN,
    "a units row": table("Time,Heater 1,Temp\nms,W,°C", time=lambda t: 10_000 * t),
    "a header cell of two lines": table('Time (s),"Heater 1\n(W)","Temp\n(°C)"'),
    "header case and spacing": table("  TIME(S) ,heater_1(w),  TEMP  [°c]"),
    "blank rows": CLEAN.replace("\n", "\n\n") + ",,\n  \n",
    "a note of two lines": each_line(lambda line: line + ',"a; b,\nc"'),
    "notes with numbers between tabs": each_line(lambda line: line.replace(",", "\t") + "\tbatch 12 of 40"),
    "a note on one row": edited(5, BODY[5] + ",checked").replace(HEADER, HEADER + ",Note"),
    "a totals row": CLEAN + "Total,99999,1234\n",
    "newest first": "\n".join([HEADER, *BODY[::-1], ""]),
    "a doubled row": edited(7, BODY[7], BODY[7]),
    "jitter": timed("Time", lambda t: round(10 * t + 2 * np.sin(t * t), 3)),
    "milliseconds": timed("time_ms", lambda t: 10_000 * t),
    "millis": timed("millis", lambda t: 10_000 * t),
    "rounded minutes": timed("Elapsed [min]", lambda t: round(t / 6, 2)),
    "unix seconds": timed("timestamp", lambda t: 1_900_000_000 + 10 * t),
    "unix nanoseconds": timed("time", lambda t: (1_900_000_000 + 10 * t) * 10**9),
    "spreadsheet dates": timed("Date", lambda t: f"{47880.9 + t / 8640:.7f}"),
    "iso": stamped("%Y-%m-%dT%H:%M:%S.%fZ"),
    "iso between blanks": stamped("%Y-%m-%d %H:%M:%S", separator="  "),
    "day first": stamped("%d/%m/%Y %H:%M:%S"),
    "month first": stamped("%m/%d/%y %I:%M:%S %p"),
    "month names": stamped("%d-%b-%Y %H:%M:%S", name="when"),
    "time of day over midnight": stamped("%H:%M:%S"),
    "date and time apart": stamped("%d.%m.%Y,%H:%M:%S", name="Date,Time"),
    "minutes and seconds": stamped("%M:%S.0"),
    "summer time": timed("at", lambda t: f"2031-03-30T0{1 + t // 30}:{t // 6:02}:{t % 6}0+0{1 + t // 30}:00"),
}


@pytest.mark.parametrize("saved", SAME)
def test_a_log_reads_the_same_however_it_was_saved(read, saved):
    recording = read(SAME[saved])
    assert_whole(recording)
    assert recording.log_period == pytest.approx(10, rel=0.01)


@pytest.mark.parametrize(("x", "u"), [("temp", "HEATER1"), ("3", "2")])
def test_columns_go_by_short_names_or_numbers(read, x, u):
    assert_whole(read(CLEAN, x=[x], u=[u]))


def test_a_log_without_a_header_goes_by_numbers(read):
    assert_whole(read("\n".join(BODY), x=["3"], u=["2"], time="1"))


def test_names_that_differ_in_case_or_index_stay_apart(read):
    assert_whole(read(table("t,5V,12V"), x=["12V"], u=["5V"]))
    assert_whole(read(table("t,u,T"), x=["T"], u=["u"]))
    assert_whole(read(table("time,x[0],x[1]"), x=["X[1]"], u=["x0"]))


def test_switches_count_as_numbers(read):
    recording = read("x,u\n1.5,ON\n2.5,off\n3.5,True\n", x="x", u="u")
    assert recording.us[:, 0].tolist() == [1, 0, 1]


GAPS = {
    **{cell or "empty": edited(20, f"200,5.0,{cell}") for cell in ("", "NaN", "#N/A", "inf", "Bad", "-9999", "12 mV")},
    "no action": edited(20, "200,,5.0"),
    "no time": edited(20, ",5.0,5.0"),
    "a lost row": edited(20),
    "a short row": edited(20, "200,5.0"),
    "two rows run together": edited(20, "200,5.0,5205,6.0,7.0"),
    "a message": edited(20, "sensor restarted"),
}


@pytest.mark.parametrize("fault", GAPS)
def test_a_bad_row_is_a_gap_and_its_line_is_named(read, fault):
    recording = read(GAPS[fault])
    np.testing.assert_array_equal(recording.xs[:, 0], np.where(np.arange(ROWS) == 20, np.nan, TEMPERATURE))
    assert recording.gaps == 1
    assert recording.notes[0].startswith(("line 22:", "line 23:"))


@pytest.mark.parametrize(
    "content",
    [CLEAN + CLEAN, "\n".join([HEADER, *BODY, *BODY]), "".join(each_line(lambda line: line.partition(",")[2]) * 2)],
    ids=["with its header", "with its clock", "without times"],
)
def test_a_logger_that_starts_again_leaves_a_gap(read, content):
    np.testing.assert_array_equal(read(content).xs[:, 0], [*TEMPERATURE, np.nan, *TEMPERATURE])


def test_a_counter_shows_lost_rows(read):
    assert read(timed("step", lambda t: t + 5 * (t > 30))).gaps == 1


@pytest.mark.parametrize("cut", [2, 4, 8, 14])
def test_a_last_line_that_was_cut_is_left_out(read, cut):
    np.testing.assert_array_equal(read(CLEAN[:-cut]).xs[:, 0], TEMPERATURE[:-1])


def test_without_times_a_row_is_a_tick_unless_told_otherwise(read):
    content = each_line(lambda line: line.partition(",")[2])
    assert_whole(recording := read(content))
    assert "--log-period" in recording.notes[0]
    np.testing.assert_array_equal(read(content, log_period=5.0).xs[:, 0], TEMPERATURE[::2])


def test_a_faster_log_gives_the_reading_at_each_tick_and_the_mean_action(read):
    recording = read(timed("Time", lambda t: 10 * t + 0.3 * np.sin(t * t)), period=30.0)
    assert recording.resampled
    np.testing.assert_array_equal(recording.xs[:, 0], TEMPERATURE[::3])
    np.testing.assert_allclose(recording.us[:-1, 0], HEATER.reshape(-1, 3).mean(1)[:-1])


def test_ticks_between_rows_are_interpolated(read):
    recording = read(CLEAN, period=25.0)
    np.testing.assert_allclose(recording.xs[:3, 0], [TEMPERATURE[0], TEMPERATURE[2:4].mean(), TEMPERATURE[5]])
    np.testing.assert_allclose(recording.us[:2, 0], [HEATER[:3] @ [0.4, 0.4, 0.2], HEATER[2:5] @ [0.2, 0.4, 0.4]])


def test_resampling_never_bridges_a_gap(read):
    expected = [*TEMPERATURE[:20:3], np.nan, *TEMPERATURE[21::3]]
    np.testing.assert_array_equal(read(edited(20), period=30.0).xs[:, 0], expected)


WHOLE_THOUSANDS = "x\tu\n" + "1,250\t1\n980\t2\n" * 5
REFUSED = {
    "empty": ("\n", {}, "is empty"),
    "only a header": (HEADER, {}, "no rows of numbers"),
    "a spreadsheet": (b"PK\x03\x04rest", {}, "save the table as CSV"),
    "compressed": (gzip.compress(CLEAN.encode()), {}, "gzip"),
    "a misspelt name": (CLEAN, {"x": ["Tempr"]}, r"line 1: no column is named 'Tempr'; did you mean 'Temp \(°C\)'"),
    "another unit": (CLEAN, {"x": ["Temp (°F)"]}, "no column is named"),
    "two of a name": (table("Time,Temp (K),Temp (°C)"), {"x": ["Temp"]}, "line 1: 'Temp' could be column 2 .* or 3"),
    "one column twice": (CLEAN, {"x": ["2"]}, "given twice"),
    "no header": ("\n".join(BODY), {}, "give each column by its number, 1 to 3"),
    "a column of words": (table(number=lambda v: "ok").replace("ok,", "1,"), {}, "line 2 and 59 more: .* holds 'ok'"),
    "commas for both jobs": (CLEAN.replace(".", ","), {}, "line 2 and 59 more: 5 cells .* decimal commas"),
    "comma or thousands": (WHOLE_THOUSANDS, {"x": "x", "u": "u"}, "line 2: '1,250' could .* --decimal"),
    "a slower log": (CLEAN, {"period": 4.0}, "rows are 10 s apart, but plant.period is 4 s"),
    "shorter than a tick": (CLEAN, {"period": 1000.0}, "no stretch .* lasts a whole tick"),
    "seconds or ticks": (timed("t", lambda t: t), {}, "line 3: '1' in 't' could be seconds .* --time-unit tick"),
    "seconds or minutes": (timed("Time", lambda t: t), {"period": 60.0}, "line 3: '1' .* --time-unit min"),
    "rounded times": (stamped("%Y-%m-%d %H:%M"), {}, "line 3 and 49 more: the same time .* --log-period"),
    "shuffled": (timed("Time", lambda t: 37 * t % 61), {}, "time runs backward"),
    "unreadable times": (timed("Time", lambda t: "noon"), {}, "line 2 and 59 more: 'Time' holds 'noon'"),
    "another header": (CLEAN + table("Time (s),Temp (°C),Heater 1 (W)"), {}, "line 62: a second header moves"),
}


@pytest.mark.parametrize("case", REFUSED)
def test_a_refusal_names_the_cause(read, case):
    content, options, message = REFUSED[case]
    with pytest.raises(LogError, match=message.replace(" --", ".*--")):
        read(content, **options)


def test_the_option_that_a_refusal_names_settles_it(read):
    assert read(WHOLE_THOUSANDS, x="x", u="u", decimal=".").xs[0, 0] == 1250
    assert read(WHOLE_THOUSANDS, x="x", u="u", decimal=",").xs[0, 0] == 1.25
    assert_whole(read(timed("t", lambda t: t), time_unit="tick"))
    assert_whole(read(stamped("%Y-%m-%d %H:%M"), log_period=10.0))
    assert_whole(read(timed("Time", lambda t: 10_000 * t), time_unit="ms"))


PIECES = st.sampled_from([*',;\t|"\n #.-:e0', "\r", "\0", "nan", "1e999", "12:00", "1/2/3", "Time", "٣", "²", HEADER])


@settings(max_examples=250, deadline=None, derandomize=True, suppress_health_check=list(HealthCheck))
@given(
    st.sampled_from(["clean", "single blanks", "date and time apart", "decimal commas", "time of day over midnight"]),
    st.integers(20, 300),
    st.lists(st.tuples(st.integers(0, 300), st.integers(0, 12), PIECES), max_size=12),
    st.sampled_from([None, 10.0, 25.0]),
)
def test_damage_gives_ticks_or_a_message(read, saved, length, edits, period):
    text = SAME[saved][:length]
    for at, removed, piece in edits:
        text = text[:at] + piece + text[at + removed :]
    try:
        recording = read(text, period)
    except LogError:
        return
    read_at, acted_at = np.isfinite(recording.xs), np.isfinite(recording.us)
    assert not (read_at & ~acted_at).any()
    assert (acted_at & ~read_at).any() == any("has no reading at" in note for note in recording.notes)
    assert recording.ticks >= 2


def minutes(t):
    return f"{t // 6:02}:{10 * t % 60:02}"


def in_parts(pattern, start=datetime(2031, 12, 31, 23, 55)):
    return lambda t: (start + timedelta(seconds=10 * t)).strftime(pattern)


SEVERAL_TIMES = {
    "seconds,time": lambda t: f"{10 * t},{minutes(t)}",
    "time,millis": lambda t: f"{minutes(t)},{10_000 * t}",
    "minutes,seconds": lambda t: f"{t / 6:.4f},{10 * t}",
    "min,sec": lambda t: f"{t // 6},{10 * t % 60}",
    "Year,Month,Day,Hour,Minute,Second": in_parts("%Y,%m,%d,%H,%M,%S"),
    "hour,minute,second": in_parts("%H.0,%M.0,%S.0"),
    "day,month,year,hh,mm,ss,ms": in_parts("%d,%m,%y,%H,%M,%S,000"),
    "YYYY,MM,DD,hh,mm,ss": in_parts("%Y,%m,%d,%H,%M,%S", datetime(2032, 2, 29, 23, 55)),
    "Date,Hour,Minute,Second": in_parts("%d.%m.%Y,%H,%M,%S"),
}


@pytest.mark.parametrize("separator", ",;")
@pytest.mark.parametrize("names", SEVERAL_TIMES)
def test_a_time_in_several_columns_is_read_as_one(read, names, separator):
    recording = read(timed(names, SEVERAL_TIMES[names]).replace(",", separator))
    assert_whole(recording)
    assert recording.log_period == pytest.approx(10, rel=1e-3)


def test_a_lost_day_between_the_parts_of_a_time_is_a_gap(read):
    log = timed("Day,Hour,Minute,Second", lambda t: f"{1 + t // 30},8,{t // 6},{10 * t % 60}")
    assert read(log).gaps == 1


def test_minutes_and_seconds_alone_are_asked_about(read):
    with pytest.raises(LogError, match="minutes and seconds, give --time-unit s"):
        read(timed("time", minutes))
