"""`dapctl report`. The charts are read back from the page, and compared with the data that went in."""

import math
import re
import subprocess
import sys
from datetime import UTC, datetime
from xml.etree import ElementTree

import numpy as np
import pytest

from dapctl import ConfigError
from dapctl.config import load_config
from dapctl.model import Model
from dapctl_transport import Client
from dapctl_transport.report import write_report
from dapctl_transport.report.chart import HEIGHT, WIDTH
from dapctl_transport.report.decimate import envelope
from dapctl_transport.report.markup import tag
from dapctl_transport.report.window import Window
from dapctl_transport.storage import MODES, Event, write_run
from dapctl_transport.storage.segment import Block, Segment, encode_block, encode_header, segment_path

PLANT = {"states": 1, "inputs": 1, "u_min": -2.0, "u_max": 2.0}
PANELS = ["Timeline", "Cost and regret", "States", "Actions", "Learned step responses", "Stability margins"]
NOON = datetime(2030, 3, 30, 12, tzinfo=UTC).timestamp()
"""Summer time begins in Berlin 13 hours later."""


def parse(path):
    text = path.read_text(encoding="utf-8").removeprefix("<!doctype html>\n")
    return ElementTree.fromstring(re.sub(r"(<(?:meta|input) [^>]*)>", r"\1/>", text))


def words(element):
    return " ".join(element.itertext())


def chart(page, title):
    return next(figure for figure in page.iter("figure") if figure.find("figcaption/b").text == title)


def drawn(figure, style):
    """The values along a path, as someone would read them off the labels of the vertical axis."""
    labels = figure.findall(".//span[@class='y']")
    shares = [float(label.get("style").removeprefix("bottom:")[:-1]) / 100 for label in labels]
    values = [float(label.text.replace("−", "-").replace(",", "")) for label in labels]
    path = figure.find(f".//path[@class='{style}']").get("d")
    heights = np.cumsum([int(number) for number in re.findall(r"-?\d+", path)[1::2]])
    return np.polyval(np.polyfit(shares, values, 1), 1 - heights / HEIGHT)


@pytest.fixture
def report(tmp_path):
    def report(steps=100, plant=PLANT, title=None, **columns):
        rng = np.random.default_rng(0)
        usual = {"x": rng.uniform(-1, 1, (steps, plant["states"])), "u": rng.uniform(-1, 1, (steps, plant["inputs"]))}
        write_run(tmp_path, load_config({"plant": plant}), **usual | {"cost": np.ones(steps)} | columns)
        return parse(write_report(tmp_path, title=title))

    return report


def test_the_command_draws_every_panel_from_a_daemons_journal(serve, tmp_path):
    config = {"plant": PLANT, "cost": [{"kind": "quadratic", "on": "xu"}]}
    daemon = serve(config, lockstep=True, state_dir=str(tmp_path / "state"))
    rng, x = np.random.default_rng(0), np.zeros(1)
    with Client(daemon.endpoint) as client:
        for _ in range(200):
            x = 0.5 * x + client.step(x) + 0.01 * rng.normal()
        with pytest.raises(ValueError, match="2 entries"):
            client.step([1.0, 2.0])
    daemon.stop()
    command = [sys.executable, "-m", "dapctl_transport", "report"]
    subprocess.run([*command, "state", "--reference-cost", "1e-4", "-o", "run.html"], cwd=tmp_path, check=True)
    page = parse(tmp_path / "run.html")
    assert [heading.text for heading in page.iter("h2")] == [*PANELS, "Latency", "Events"]
    assert drawn(chart(page, "u[0] → x[0]"), "line model")[-1] == pytest.approx(1 / (1 - 0.5), rel=0.1)
    band = drawn(chart(page, "u[0] → x[0]"), "band model")
    assert band.max() > drawn(chart(page, "u[0] → x[0]"), "line model").max() + 0.02
    assert "2 entries" in page.find(".//div[@class='lane']/i[@class='fault']").get("title")
    assert page.findall(".//i[@class='policy']")

    refused = subprocess.run([*command, "elsewhere"], cwd=tmp_path, capture_output=True, text=True, check=False)
    assert refused.returncode == 1
    assert refused.stderr.startswith("error: elsewhere")


def test_step_responses_use_all_the_lags_that_the_model_took(report):
    late = Model.of_theta(np.array([[0.5, 0.0, 0.0, 1.0, 0.0]]), 1)
    response = drawn(chart(report(model=late), "u[0] → x[0]"), "line model")
    assert response[[1, 2, -1]] == pytest.approx([0, 1, 2], abs=0.02)


def test_one_odd_step_in_a_million_shows_and_the_page_stays_small(report, tmp_path):
    x, mode = np.random.default_rng(1).uniform(-1, 1, (10**6, 1)), np.full(10**6, MODES.index("auto"))
    x[123_457], x[876_543], mode[500_000] = 40.0, -25.0, MODES.index("fallback")
    page = report(10**6, x=x, mode=mode, policy=np.arange(10**6) // 7)
    outline = drawn(chart(page, "x[0]"), "band state")
    assert (outline.min(), outline.max()) == pytest.approx((-25, 40), abs=0.3)
    assert page.find(".//div[@class='lane']/i[@class='fallback']").get("style").startswith("left:50.0%")
    assert (tmp_path / "report.html").stat().st_size < 200_000


def test_an_envelope_holds_each_buckets_extremes_and_mean():
    values = np.array([1.0, 5.0, 3.0, np.nan, np.nan, np.inf, 2.0, np.nan, 4.0])
    found = envelope(np.arange(9.0), values, 3)
    expected = [[1, 4, 7], [1, np.nan, 2], [3, np.nan, 3], [5, np.nan, 4]]
    np.testing.assert_array_equal([found.at, found.low, found.mean, found.high], expected)


def test_signals_stand_against_their_setpoints_and_limits(report):
    page = report(setpoint=np.repeat([[3.0], [-4.0]], 50, axis=0))
    assert drawn(chart(page, "x[0]"), "line target")[[0, -1]] == pytest.approx([3, -4], abs=0.05)
    assert drawn(chart(page, "u[0]"), "line limit")[0] == pytest.approx(-2, abs=0.05)


@pytest.mark.parametrize("reference", [0.75, np.linspace(0.5, 1.0, 100)], ids=["a mean", "one for each step"])
def test_regret_is_the_cost_above_the_reference(report, reference):
    assert drawn(chart(report(reference_cost=reference), "Regret"), "line cost")[-1] == pytest.approx(25, abs=0.2)


def test_without_a_reference_there_is_no_regret(report):
    assert "Regret" not in words(report().find("body"))


def test_slow_steps_are_counted_against_the_budget(report):
    page = report(latency=[1e-4] * 97 + [5e-3] * 3)
    assert "3 steps over 1 ms" in words(page)
    assert chart(page, "Steps by their duration").find(".//path[@class='bar limit']") is not None


def test_users_text_stays_text_and_the_page_fetches_nothing(report):
    text = '"><script src="x.js">&amp;</script>'
    plant, model = PLANT | {"x_names": [text], "u_names": [f"a ({text})"]}, Model.of_theta(np.array([[0.5, 1, 0]]), 1)
    page = report(plant=plant, title=text, model=model, events=[Event(5, 0.0, text, {"reason": text})])
    assert f"limits −2 to 2 {text}," in words(chart(page, f"a ({text})"))
    assert f"gain 2 1/({text})," in words(chart(page, f"a → {text}"))
    assert page.find(".//h1").text == text
    assert [cell.text for cell in page.iter("td")][2:] == [text, text]
    assert not [element for element in page.iter() if element.tag == "script" or {"src", "href"} & set(element.keys())]
    assert not re.search(r"url\(|@import", page.find(".//style").text)
    assert tag("p.a", "<", title='"') == '<p title="&quot;" class="a">&lt;</p>'


ODD_RUNS = {
    "one step": {"steps": 1},
    "nothing moves": {"x": np.zeros((100, 1)), "u": np.full((100, 1), 2.0), "cost": np.zeros(100), "reference_cost": 0},
    "far from zero": {"x": 1e9 + 1e-7 * np.arange(100.0)[:, None]},
    "no cost": {"cost": np.full(100, np.nan)},
    "negative costs": {"cost": -np.arange(100.0), "reference_cost": -60.0},
    "diverged": {"x": 1e3 ** np.arange(100.0)[:, None], "cost": [*1e6 ** np.arange(50.0), *[math.inf] * 50]},
    "lost readings": {"x": np.where(np.arange(100) % 7, 1.0, np.nan)[:, None]},
    "no limits": {"plant": {"states": 1, "inputs": 1}},
    "an unstable model": {"model": Model.of_theta(np.array([[30.0, 1.0, 0.0]]), 1)},
    "an integrator": {"model": Model.of_theta(np.array([[1.0, 1.0, 0.0]]), 1)},
    "thirty states": {"plant": {"states": 30, "inputs": 6}, "model": Model.of_theta(np.full((30, 37), 0.01), 6)},
}


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("run", ODD_RUNS)
def test_an_odd_run_is_drawn_inside_its_charts(report, run):
    page = report(**ODD_RUNS[run])
    assert "nan" not in words(page.find("body"))
    for path in page.iter("path"):
        for stroke in path.get("d").split("M")[1:]:
            heights = np.cumsum([int(number) for number in re.findall(r"-?\d+", stroke)[1::2]])
            assert 0 <= heights.min() <= heights.max() <= HEIGHT


def test_a_ceiling_a_disturbance_and_missing_readings_are_drawn(report):
    x = np.r_[np.full(10, np.nan), np.zeros(85), np.ones(5)][:, None]
    page = report(plant=PLANT | {"x_ceiling": 0.5, "disturbances": 1}, x=x, d=np.linspace(3, 4, 100)[:, None])
    assert drawn(chart(page, "x[0]"), "line bound") == pytest.approx(0.5, abs=0.02)
    assert "past its floor or ceiling on 5.0%, no reading on 10.0%" in words(chart(page, "x[0]"))
    assert drawn(chart(page, "d[0]"), "line disturbance")[[0, -1]] == pytest.approx([3, 4], abs=0.02)
    assert "Past a limit, second half 10.0%" in words(page)


def test_an_angle_is_drawn_on_the_turn_of_its_setpoint(report):
    page = report(plant=PLANT | {"x_wrap": 360}, x=np.resize([358.0, 2.0], (100, 1)))
    assert np.abs(drawn(chart(page, "x[0]"), "line state")) == pytest.approx(2, abs=0.05)
    assert "mean distance from setpoint 2," in words(chart(page, "x[0]"))


def ticks(figure):
    """The labels of the horizontal axis, each with its place from 0 to 1."""
    labels = (span for span in figure.iter("span") if span.get("class").split()[0] == "x")
    return {label.text: float(label.get("style").removeprefix("left:")[:-1]) / 100 for label in labels}


@pytest.fixture
def night(tmp_path):
    """A step a minute for a day from NOON, where x counts the hours. No daemon ran from the 18th hour to the 20th.

    u_max was raised by a reload after 15 hours.
    """
    minutes = np.r_[: 18 * 60, 20 * 60 : 24 * 60]
    configs = [load_config({"plant": PLANT | {"period": 60, "u_max": limit}}) for limit in (1.0, 2.0)]
    write_run(tmp_path, configs[0], x=minutes[:, None] / 60, u=np.sin(minutes)[:, None], cost=minutes)
    steps = np.concatenate([block.steps for block in Segment(segment_path(tmp_path, 0)).blocks()])
    steps["time"] = NOON + 60 * minutes
    reload = Event(0, NOON + 15 * 3600 - 20, "reload", {"reason": "plant.u_max: [1.0] -> [2.0]"})
    for number, block in enumerate([Block(steps[:900], [], b""), Block(steps[900:], [reload], b"")]):
        segment_path(tmp_path, number).write_bytes(
            encode_header(configs[number], None, None, 0.0) + encode_block(block)
        )
    return lambda **options: parse(write_report(tmp_path, **options))


def test_axes_show_the_clock_of_the_stated_zone_and_a_gap_stays_empty(night):
    page = night(zone="Europe/Berlin")
    assert "2030-03-30 13:00:00 to 2030-03-31 13:59:00 CET (UTC+01:00) and CEST (UTC+02:00)" in words(page)
    hours = {label: 24 * place for label, place in ticks(chart(page, "x[0]")).items()}
    expected = {"30 Mar 15:00": 2, "18:00": 5, "21:00": 8, "31 Mar": 11, "03:00": 13, "06:00": 16, "09:00": 19}
    assert hours == pytest.approx(expected | {"12:00": 22}, abs=0.05)
    assert chart(page, "x[0]").find(".//path[@class='line state']").get("d").count("M") == 2


def test_a_stretch_shows_its_own_steps_the_limits_that_held_and_the_reload(night):
    page = night(start="02:00 UTC", end="04:00")
    assert "2030-03-31 02:00:00 to 04:00:00 UTC" in words(page)
    assert "Steps 121 " in words(page)
    assert drawn(chart(page, "x[0]"), "line state")[[0, -1]] == pytest.approx([14, 16], abs=0.05)
    action = chart(page, "u[0]")
    action.find("div/svg").remove(action.find(".//path[@class='line limit']"))
    assert drawn(action, "line limit")[[0, -1]] == pytest.approx([1, 2], abs=0.05)
    (mark,) = action.findall(".//path[@class='line reload']")
    assert int(mark.get("d")[1:].split()[0]) / WIDTH == pytest.approx(ticks(action)["03:00"], abs=0.01)
    assert "2030-03-31 02:59:40 reload plant.u_max: [1.0] -> [2.0]" in words(page)
    assert "Faults 0" in words(page)
    assert "reload" not in words(night(start="03:30Z").find("body"))


@pytest.mark.parametrize(
    ("start", "end", "hours"),
    [
        ("03:00", None, (15, math.inf)),
        ("23:00", "1am", (11, 13)),
        (None, "3:30 PM", (-math.inf, 3.5)),
        ("90 min", None, (21.5, math.inf)),
        ("2030-03-30", "2030-03-30", (-12, 12)),
        ("31.03.2030 03:00", "2030-03-31T06:00+02:00", (13, 16)),
        ("2030-03-30 20:00 -05:00", "21:00", (13, 14)),
        ("01:30 Europe/Berlin", "03:30", (12.5, 13.5)),
        (f"{NOON:.0f}", "30 Mar 2030 13:00", (0, 1)),
    ],
)
def test_times_are_read_as_people_write_them(start, end, hours):
    zone = None if re.search(r"[+-]\d\d:|/", f"{start} {end}") else "UTC"
    window = Window.of(start, end, zone, NOON + 3600 * np.arange(24.0))
    assert ((window.start - NOON) / 3600, (window.end - NOON) / 3600) == hours


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"start": "teatime"}, "--from: 'teatime' is not a time"),
        ({"end": "03/04/2030 03:00"}, "--to: .* its day or its month first"),
        ({"start": "03:00 Mars/Olympus"}, "--from: 'Mars/Olympus' is not a known time zone"),
        ({"start": "2030-04-02", "end": "2030-03-30"}, "after --to"),
        ({"start": "2031-01-01"}, "no step from 2031-01-01 00:00:00; the journal runs from 2030-03-30 12:00:00"),
        ({"start": "06:30", "end": "07:00"}, "a gap from 2030-03-31 05:59:00 to 08:00:00 UTC"),
    ],
)
def test_a_stretch_that_cannot_be_drawn_is_refused_with_the_cause(night, options, message):
    with pytest.raises(ConfigError, match=message):
        night(zone="UTC", **options)


def test_a_new_setpoint_is_listed_once(report):
    event = Event(5, NOON, "setpoint", {"setpoint": [21.0], "reason": "Room 21 °C"})
    page = report(plant=PLANT | {"x_names": ["Room (°C)"]}, events=[event])
    assert page.find(".//td[@class='detail']").text == "Room 21 °C"
