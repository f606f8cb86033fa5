"""Logs that are no plain table: one row for each tag, labelled lines, LabVIEW files, spreadsheets and Parquet."""

import io
import json
import sys
import zipfile
from datetime import UTC, datetime, timedelta

import numpy as np
import openpyxl
import pyarrow as pa
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from pyarrow import parquet

from dapctl_transport.priming.logs import LogError, LogFormat, read_log

RNG = np.random.default_rng(0)
TEMP = RNG.uniform(-20, 60, 80).round(2)
POWER = np.repeat(RNG.permutation(100)[:8].astype(float), [7, 12, 5, 16, 9, 3, 18, 10])
ROWS = [(10 * k, x, u) for k, (x, u) in enumerate(zip(TEMP.tolist(), POWER.tolist(), strict=True))]
CHANGED = {t for (t, _, u), before in zip(ROWS, [None, *POWER], strict=False) if u != before}
START = datetime(2031, 3, 29, 23, 55)


@pytest.fixture
def read(tmp_path):
    def read(content, period=10.0, x=("temp",), u=("power",), d=(), **form):
        path = tmp_path / "log"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_log(path, list(x), list(u), period, LogFormat(**form), d)

    return read


def at(t):
    return START + timedelta(seconds=t)


def clock(t):
    return f"{at(t):%H:%M:%S.%f}"[:-3]


def lines(line, head=""):
    return head + "".join(text + "\n" for row in ROWS if (text := line(*row)))


def on_change(t, text):
    return text if t in CHANGED else ""


def home_assistant(temperature=lambda t, x: x):
    head = "entity_id,state,last_changed\n"
    head += lines(lambda t, x, u: on_change(t, f"number.power,{u},{at(t).isoformat()}.020Z"))
    head += lines(lambda t, x, u: f"sun.sun,below_horizon,{at(t).isoformat()}.000Z")
    return lines(lambda t, x, u: f"sensor.temp,{temperature(t, x)},{at(t).isoformat()}.000Z", head)


def historian(quality=lambda t: "Good", head="Tag;Time;Value;Quality\n"):
    row = "Plant/{};{:%d.%m.%Y %H:%M:%S};{};{}".format
    return lines(lambda t, x, u: f"{row('Temp', at(t), x, quality(t))}\n{row('Power', at(t), u, quality(0))}", head)


def klipper(heaters=("extruder",)):
    def stats(t, x, u):
        text = " ".join(f"{name}: target=200 temp={x + i} pwm={u}" for i, name in enumerate(heaters))
        return f"Stats {4711.3 + t:.1f}: gcodein=0  mcu: freq=72000123 print_time={3 * t} {text} sysload=0.1"

    return lines(stats, "[extruder]\nmax_temp = 250\n[output_pin fan]\npwm = True\n")


def lvm(columns="No", size=80, restart=False, pause=0, steps=(10, 10), mark="."):
    text = f"LabVIEW Measurement\t\nX_Columns\t{columns}\nDate\t2031/03/29\nTime\t23:55:00.5\n***End_of_Header***\t\n"
    for k, (t, x, u) in enumerate(ROWS):
        t += pause * (k // size)
        if k % size == 0:
            origin = t if restart else 0
            fields = {"Samples": [size] * 2, "Date": [f"{at(t):%Y/%m/%d}"] * 2, "Time": [clock(t)] * 2}
            fields |= {"X_Dimension": ["Time"] * 2, "X0": [f"{t - origin:.6E}"] * 2, "Delta_X": map(float, steps)}
            between = "\t\t" if columns == "Multi" else "\t"
            text += "\t\nChannels\t2\t\n"
            text += "".join(f"{name}\t{between.join(map(str, cells))}\t\n" for name, cells in fields.items())
            text += "***End_of_Header***\t\t\nX_Value\ttemp\t" + "X_Value\t" * (columns == "Multi") + "power\tComment\n"
        time = "" if columns == "No" else f"{t - origin:.6f}"
        text += f"{time}\t{x:.6f}\t" + f"{time}\t" * (columns == "Multi") + f"{u:.6f}\n"
    return text.replace(".", mark)


def xlsx(**sheets):
    book, file = openpyxl.Workbook(), io.BytesIO()
    book.remove(book.active)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(file)
    return file.getvalue()


def sheet(time=at):
    titles = [["Oven trial", None, 2031], ["Exported", START, 3], [], [None, "When", "Temp\n(°C)", "Power", "#"]]
    return titles + [[None, time(t), x, u, 'a "note", 1'] for t, x, u in ROWS]


def ods():
    def row(*cells):
        return "<table:table-row>" + "".join(f"<table:table-cell {cell}/>" for cell in cells) + "</table:table-row>"

    word = 'office:value-type="string" office:string-value="{}"'.format
    number = 'office:value-type="float" office:value="{}"'.format
    date = 'office:value-type="date" office:date-value="{}"'.format
    rows = row(word("Trial 4")) + row(*map(word, ("Date", "Temp", "Power")))
    rows += "".join(row(date(at(t).isoformat()), number(x), number(u)) for t, x, u in ROWS)
    body = f'<office:spreadsheet><table:table table:name="Log">{rows}</table:table></office:spreadsheet>'
    file = io.BytesIO()
    with zipfile.ZipFile(file, "w") as archive:
        archive.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
        archive.writestr("META-INF/manifest.xml", "<manifest:manifest/>")
        archive.writestr("content.xml", f"<office:document-content>{body}</office:document-content>")
    return file.getvalue()


def parquet_file(**columns):
    file = io.BytesIO()
    parquet.write_table(pa.table(columns), file)
    return file.getvalue()


TIMES = [t for t, _, _ in ROWS]
# Berlin's clocks go forward at 01:00 UTC on this day.
ZONED = pa.array([at(t + 3600).replace(tzinfo=UTC) for t in TIMES], pa.timestamp("ns", "Europe/Berlin"))
SAME = {
    "home assistant": home_assistant(),
    "historian": historian(),
    "historian with decimal commas": historian().replace(".0;", ",0;"),
    "historian with titles": historian(head="Trend export;Line 4\nFrom;29.03.2031 23:55\n\nName;Zeit;Wert;Status\n"),
    "historian without a header": historian(lambda t: 192, head=""),
    "historian, newest first": "\n".join(["Tag;Time;Value;Quality", *historian(head="").splitlines()[::-1], ""]),
    "historian in any order": "\n".join(["Tag;Time;Value;Q", *RNG.permutation(historian(head="").splitlines()), ""]),
    "tags with seconds": lines(lambda t, x, u: f"{t},temp,{x}\n{t},power,{u}", "t,name,y\n"),
    "tags with nothing but numbers": lines(lambda t, x, u: f"{t} temp {x} 0\n{t} power {u} 0"),
    "tags between blanks": lines(lambda t, x, u: f"temp {at(t)} {x}\npower {at(t)} {u}", "Tag Time Value\n"),
    "wincc": lines(
        lambda t, x, u: f"temp;{at(t)};{x};1;{4e10 + t / 0.0864:.1f}\npower;{at(t)};{u};1;{4e10 + t / 0.0864:.1f}",
        "VarName;TimeString;VarValue;Validity;Time_ms\n",
    ),
    "labview with Delta_X alone": lines(lambda t, x, u: f"{x}\t{u}", "Delta_X\t10.0\t10.0\ntemp\tpower\n"),
    "influxdb": lines(
        lambda t, x, u: "\n".join(
            f",,0,{at(0).isoformat()}Z,{at(999).isoformat()}Z,{at(t).isoformat()}Z,{value},{field},oven"
            for field, value in (("temp", x), ("power", u))
        ),
        "#datatype,string,long\n,result,table,_start,_stop,_time,_value,_field,_measurement\n",
    ),
    "an input on change": lines(lambda t, x, u: f"{t},{x},{on_change(t, u)}", "time,temp,power\n"),
    "short rows": lines(lambda t, x, u: f"{t},{x}{on_change(t, f',{u}')}", "time,temp,power\n"),
    "joined with NaN": lines(lambda t, x, u: f"{t},{u if t in CHANGED else 'NaN'},{x}", "time,power,temp\n"),
    "a signal a row": lines(lambda t, x, u: f"{t},{x},\n{t},,{u}", "t,temp,power\n"),
    "a signal a row, just after": lines(lambda t, x, u: f"{t},{x},\n{t + 0.1},,{u}", "time,temp,power\n"),
    "labels and millis": lines(lambda t, x, u: f"millis:{1000 * t},temp:{x},power:{u}", "Booting v1.2\n"),
    "labels in a monitor": lines(lambda t, x, u: f"{clock(t)} -> temp:{x}\tpower:{u}"),
    "a label a line": lines(lambda t, x, u: f"{clock(t)} -> Temp = {x} *C\n{clock(t + 0.03)} -> Power = {u} %"),
    "a time on its own line": lines(lambda t, x, u: f"Time (s): {t}\nTemp: {x}\nPower: {u}\n"),
    "labels with units": lines(lambda t, x, u: f"[{t:8.3f}] Oven temp: {x}°C Heater power: {u}% mode: auto"),
    "labels with decimal commas": lines(lambda t, x, u: f"time={t};temp={x};power={u}".replace(".", ",")),
    "labels among chatter": lines(
        lambda t, x, u: f"{at(t)},120 INFO oven: temp={x} power={u}\n{at(t + 3)},007 DEBUG wifi: rssi=-60"
    ),
    "json lines": lines(lambda t, x, u: json.dumps({"at": at(t).isoformat(), "oven": {"temp": x, "power": u}})),
    "a table in a monitor": lines(lambda t, x, u: f"{clock(t)} -> {x},{u}", f"{clock(-1)} -> temp,power\n"),
    "labels below their time": lines(lambda t, x, u: f"--- {at(t)} ---\ntemp: {x}\npower: {u}"),
    "labels in colour": lines(lambda t, x, u: f"\x1b[0;32mI ({t}.5) oven: temp=\x1b[1m{x} power={u}\x1b[0m"),
    "a tag typed in another case": home_assistant().replace("number.power", "Number.Power", 1),
    "an input on change, and no last line end": lines(lambda t, x, u: f"{t},{x},{on_change(t, u)}", "t,temp,power\n")[
        :-1
    ],
    "klipper": klipper().replace("pwm", "power"),
    "labview with Delta_X": lvm(),
    "labview with X_Value": lvm("One", steps=(1, 1)),
    "labview with an X for each": lvm("Multi", size=20),
    "labview with decimal commas": lvm(size=20, mark=","),
    "labview with commas between": lvm("One", size=20).replace("\t", ","),
    "labview segments from 0": lvm(size=16, restart=True),
    "labview segments of one row": lvm("One", size=1, restart=True),
    "xlsx": xlsx(Notes=[["Nothing here"]], Empty=[], Log=sheet()),
    "xlsx with times of day": xlsx(Log=sheet(lambda t: at(t).time())),
    "xlsx with durations": xlsx(Log=sheet(lambda t: timedelta(seconds=86000 + t))),
    "xlsx with tags": xlsx(
        Log=[["Tag", "Time", "Value"], *([k, at(t), v] for t, x, u in ROWS for k, v in (("temp", x), ("power", u)))]
    ),
    "ods": ods(),
    "parquet": parquet_file(temp=TEMP, extra=[[1, 2]] * 80, power=POWER.astype(np.int16), index=ZONED),
    "parquet with durations": parquet_file(time=pa.array(TIMES, pa.duration("s")), temp=TEMP, power=POWER),
    "parquet with nulls": parquet_file(ts=ZONED, temp=TEMP, power=[u if t in CHANGED else None for t, _, u in ROWS]),
    "parquet with tags": parquet_file(
        tag=pa.array(["temp"] * 80 + ["power"] * 80).dictionary_encode(),
        time=pa.concat_arrays([ZONED, ZONED]),
        value=np.r_[TEMP, POWER],
    ),
}


def assert_ticks(recording, rows=slice(None)):
    np.testing.assert_allclose(np.c_[recording.xs, recording.us], np.c_[TEMP, POWER][rows], atol=1e-9)


def assert_gap(recording, first, end):
    expected = np.insert(np.delete(np.c_[TEMP, POWER], slice(first, end), axis=0), first, np.nan, axis=0)
    np.testing.assert_allclose(np.c_[recording.xs, recording.us], expected)


@pytest.mark.parametrize("shape", SAME)
def test_every_shape_gives_the_same_ticks_at_the_same_rate(read, shape):
    recording = read(SAME[shape])
    assert_ticks(recording)
    assert recording.log_period == pytest.approx(10)
    slower = read(SAME[shape], period=20.0)
    np.testing.assert_allclose(slower.xs[:, 0], TEMP[::2])
    np.testing.assert_allclose(slower.us[:-1, 0], POWER.reshape(-1, 2).mean(1)[:-1], atol=0.1)


UNTIMED = {
    "labels": lines(lambda t, x, u: f"temp:{x},power:{u:.0f}"),
    "a label a line": lines(lambda t, x, u: f"temp: {x}\npower: {u}"),
    "tags": lines(lambda t, x, u: f"temp,{x}\npower,{u}", "tag,value\n"),
    "a label on change": lines(lambda t, x, u: f"temp={x} {on_change(t, f'power={u}')}"),
    "an input on change": lines(lambda t, x, u: f"{x},{on_change(t, u)}", "temp,power\n"),
    "a signal a row": lines(lambda t, x, u: f"{x},\n,{u}", "temp,power\n"),
}


@pytest.mark.parametrize("shape", UNTIMED)
def test_without_times_each_round_of_values_is_a_tick(read, shape):
    assert_ticks(recording := read(UNTIMED[shape]))
    assert "--log-period" in recording.notes[0]
    np.testing.assert_allclose(read(UNTIMED[shape], log_period=5.0).xs[:, 0], TEMP[::2])


def test_a_printer_is_read_by_its_own_labels(read):
    marlin = lines(lambda t, x, u: f"{at(t)},1 - Send: M105\n{at(t)},9 - Recv: ok T:{x} /200.0 B:60 /60 @:{u} B@:9")
    assert_ticks(read(marlin, x=["T"], u=["@"]))
    assert_ticks(read(klipper(["extruder", "heater_bed"]), x=["extruder.temp"], u=["extruder pwm"]))
    assert_ticks(read(klipper()[:-40], u=["pwm"]), slice(-1))


def test_a_thermostat_is_read_by_its_attributes(read):
    head = "entity_id,state,last_changed,current_temperature,hvac_action\n"
    log = lines(lambda t, x, u: f"climate.hall,heat,{at(t).isoformat()}Z,{x},{'heating' if u > 50 else 'idle'}", head)
    recording = read(log, x=["current_temperature"], u=["hvac_action"])
    np.testing.assert_array_equal(np.c_[recording.xs, recording.us], np.c_[TEMP, POWER > 50])


@pytest.mark.parametrize(
    "log",
    [
        home_assistant(lambda t, x: "unavailable" if t == 200 else x),
        historian(lambda t: "Comm Fail" if t == 200 else "Good"),
        historian(lambda t: 0 if t == 200 else 192),
        historian(lambda t: "0x80000000" if t == 200 else 0),
        lines(lambda t, x, u: f"time={t} temp={'nan' if t == 200 else x} power={u}"),
    ],
    ids=["unavailable", "words", "opc da", "opc ua", "nan"],
)
def test_a_value_that_is_marked_bad_is_a_gap(read, log):
    assert_gap(recording := read(log), 20, 21)
    assert "taken as a gap" in recording.notes[0]


def test_a_quality_column_beside_the_signals_counts_once_it_is_named(read):
    log = lines(lambda t, x, u: f"{t},{x},{'Bad' if t == 200 else 'Good'},{u}", "time,temp,Temp quality,power\n")
    assert_ticks(recording := read(log))
    assert recording.notes == ["line 22: 'Temp quality' is 'Bad'; to leave such rows out, name it with --quality"]
    assert_gap(read(log, quality=["temp quality"]), 20, 21)


def test_an_input_is_not_held_while_it_is_unavailable(read):
    log = home_assistant() + f"number.power,unavailable,{at(300).isoformat()}Z\n"
    rows = log.splitlines()
    assert_gap(read("\n".join([rows[0], *sorted(rows[1:]), ""])), 30, 40)


def test_nothing_is_held_while_the_logger_is_down(read):
    log = lines(lambda t, x, u: "" if 300 <= t < 380 else f"{t},temp,{x}\n{t},power,{u}", "time,tag,value\n")
    assert_gap(read(log), 30, 38)
    assert_gap(read(lvm(size=40, restart=True, pause=600)), 40, 40)
    assert_gap(read(lvm(size=40, pause=600), log_period=10.0), 40, 40)


def test_a_clock_that_starts_again_leaves_a_gap(read):
    assert_gap(read(lines(lambda t, x, u: f"{t % 400},temp,{x}\n{t % 400},power,{u}", "time,tag,value\n")), 40, 40)


def test_an_input_that_switches_between_ticks_gives_its_mean(read):
    log = lines(lambda t, x, u: f"temp,{t},{x}", "tag,time,value\npower,-500,off\npower,12.5,on\npower,35,off\n")
    assert read(log).us[:5, 0].tolist() == [0, 0.75, 1, 0.5, 0]


def test_a_reading_that_is_written_on_change_is_held(read):
    coarse = (20 + np.sin(np.arange(80) / 9) + RNG.normal(0, 0.03, 80)).round(1)
    kept = np.flatnonzero(np.diff(coarse, prepend=0))
    log = lines(lambda t, x, u: on_change(t, f"power,{t},{u}"), "tag,time,value\n")
    recording = read(log + "".join(f"temp,{10 * k},{coarse[k]}\n" for k in kept))
    np.testing.assert_array_equal(recording.xs[:, 0], coarse[: kept[-1] + 1])


def test_a_slow_sensor_is_neither_held_nor_interpolated(read):
    log = lines(lambda t, x, u: f"{t},{'' if t % 30 else x},{u},{'' if t % 200 else t}", "time,temp,power,sun\n")
    recording = read(log, d=["sun"])
    np.testing.assert_array_equal(recording.xs[:, 0], np.where(np.arange(79) % 3, np.nan, TEMP[:79]))
    np.testing.assert_array_equal(recording.ds[:, 0], np.arange(79) // 20 * 200)
    assert (recording.gaps, recording.ticks) == (0, 79)


def test_a_few_empty_cells_are_gaps_unless_they_are_said_to_hold(read):
    log = lines(lambda t, x, u: f"{t},{x},{u if t in CHANGED or t % 40 else ''}", "time,temp,power\n")
    assert "--hold" in read(log).notes[-1]
    assert_ticks(read(log, hold=True))


@pytest.mark.parametrize("time", [lambda t: t, lambda t: 1000 * t, lambda t: 1.9e9 + t], ids=["s", "ms", "unix"])
def test_without_a_header_an_even_first_column_is_the_time(read, time):
    recording = read(lines(lambda t, x, u: f"{time(t)},{x},{u}"), x=["2"], u=["3"])
    assert_ticks(recording)
    assert recording.log_period == 10


def test_a_time_column_with_an_unknown_name_is_pointed_out(read):
    log = lines(lambda t, x, u: f"{t},{x},{u}", "when,temp,power\n")
    assert "'when' rises evenly; if it is the time, name it with --time" in read(log).notes


def test_a_log_without_a_header_is_resampled(read):
    log = lines(lambda t, x, u: f"{t},{x},{u}")
    np.testing.assert_array_equal(read(log, period=20.0, x=["2"], u=["3"]).xs[:, 0], TEMP[::2])


STEP_TESTS = {
    "two rows at the start": (lines(lambda t, x, u: f"{t},50,{x}", f"time,power,temp\n0,5,{TEMP[0]}\n"), {}),
    "tags": (lines(lambda t, x, u: f"temp,{t},{x}", "tag,time,value\npower,-90,5\npower,0,50\n"), {}),
    "the option": (lines(lambda t, x, u: f"{t},50,{x}", "time,power,temp\n"), {"u_before": [5.0]}),
}


@pytest.mark.parametrize("case", STEP_TESTS)
def test_a_step_at_the_start_keeps_the_level_before_it(read, case):
    log, options = STEP_TESTS[case]
    recording = read(log, **options)
    assert (recording.u_before.tolist(), recording.us[:, 0].tolist()) == ([5], [50] * 80)
    assert "settled with 'power' at 5" in recording.notes[-1]


TWO_VALUES = lines(lambda t, x, u: f"temp,{t},{x},{x - 1}\npower,{t},{u},0", "tag,time,mean,least\n")
TWO_SHEETS = xlsx(Monday=sheet(), Tuesday=sheet())
COUNTED = lines(lambda t, x, u: f"{t // 10},{x},{u}")
REFUSED = {
    "a misspelt tag": (home_assistant(), {"x": ["sensor.tmp"]}, "no tag .* did you mean 'sensor.temp'"),
    "no tag at all": (home_assistant(), {"x": ["a"], "u": ["b"]}, "no tag is named 'a'. Give one of: .*number.power"),
    "one tag twice": (historian(), {"u": ["Plant/Temp"]}, "given twice"),
    "two values": (TWO_VALUES, {}, "--value .* 3 'mean', 4 'least'"),
    "slower tags": (historian(), {"period": 4.0}, "'Plant/Temp' are 10 s apart, but plant.period is 4 s"),
    "an empty input": (lines(lambda t, x, u: f"{t},{x},", "time,temp,power\n"), {}, "'power' is empty in every row"),
    "two heaters": (klipper(["extruder", "bed"]), {"u": ["pwm"]}, "'temp' could be 'extruder temp' or 'bed temp'"),
    "no such label": (UNTIMED["labels"], {"x": ["T"], "u": ["Q"]}, "no value is named 'T'.* 'temp', 'power'"),
    "two rates": (lvm(steps=(10, 5)), {}, "line 13: the channels differ in Delta_X"),
    "a spectrum": (lvm().replace("\tTime", "\tFrequency"), {}, "X_Dimension is 'Frequency'"),
    "slower labview": (lvm(), {"period": 1.0}, "rows are 10 s apart"),
    "seconds or a count": (COUNTED, {"x": ["2"], "u": ["3"]}, "could be seconds .*--time-unit tick"),
    "two sheets": (TWO_SHEETS, {}, "'Monday' and 'Tuesday' .* --sheet"),
    "no such sheet": (TWO_SHEETS, {"sheet": "Friday"}, "its sheets are 'Monday', 'Tuesday'"),
    "a misspelt column": (SAME["xlsx"], {"x": ["tmp"]}, "sheet 'Log': line 4: no column is named 'tmp'"),
    "a cut workbook": (SAME["xlsx"][:900], {}, "starts like a spreadsheet, but cannot be read"),
    "a cut parquet file": (SAME["parquet"][:900], {}, "starts like a Parquet file, but cannot be read"),
}


@pytest.mark.parametrize("case", REFUSED)
def test_a_refusal_names_the_cause(read, case):
    content, options, message = REFUSED[case]
    with pytest.raises(LogError, match=message):
        read(content, **options)


def test_the_option_that_a_refusal_names_settles_it(read):
    assert_ticks(read(TWO_VALUES, value="mean"))
    assert_ticks(read(TWO_SHEETS, sheet="tuesday"))
    assert_ticks(read(COUNTED, x=["2"], u=["3"], time_unit="tick"))


def test_a_number_cell_with_three_decimals_is_no_thousand(read):
    rows = [["temp", "power"], ["0,5", 1], [1.125, 2], [980, 3]]
    assert read(xlsx(Log=rows)).xs[:, 0].tolist() == [0.5, 1.125, 980]


@pytest.mark.parametrize(("shape", "module"), [("xlsx", "python_calamine"), ("parquet", "pyarrow")])
def test_without_the_extra_the_error_says_what_to_install(read, monkeypatch, shape, module):
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(LogError, match=rf"dapctl\[tables\]; run `pip install {module.replace('_', '-')}`"):
        read(SAME[shape])


TEXTS = [log for log in (SAME | UNTIMED).values() if isinstance(log, str)]
PIECES = st.sampled_from([*',;\t"\n :=-.0', "nan", "1e99", "12:00:00", "temp", "power", "X_Value\t", "Delta_X\t"])


@settings(max_examples=150, deadline=None, derandomize=True, suppress_health_check=list(HealthCheck))
@given(
    st.integers(0, len(TEXTS) - 1),
    st.integers(20, 900),
    st.lists(st.tuples(st.integers(0, 900), st.integers(0, 20), PIECES), max_size=8),
    st.sampled_from([None, 10.0, 25.0]),
)
def test_damage_gives_ticks_or_a_message(read, which, length, edits, period):
    text = TEXTS[which][:length]
    for place, removed, piece in edits:
        text = text[:place] + piece + text[place + removed :]
    try:
        recording = read(text, period)
    except LogError:
        return
    assert recording.ticks >= 2
    assert np.isfinite(recording.us[np.isfinite(recording.xs).any(1)]).all()
