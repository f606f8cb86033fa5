"""Schedules as people write them, read into rows."""

import time
from datetime import UTC, datetime

import numpy as np
import pytest

from dapctl import InputError
from dapctl.config.plant import PlantConfig
from dapctl_transport.schedule import read_timetable

PLANT = {"states": 2, "inputs": 1, "disturbances": 1, "period": 3600.0, "setpoint": [20, 50], "x_ceiling": [25, 90]}
MIDNIGHT = datetime(2030, 1, 12, 23, tzinfo=UTC).timestamp()
"""Of the 13th, in the tests' time zone."""


@pytest.fixture(autouse=True)
def _central_europe(monkeypatch):
    with monkeypatch.context() as patch:
        patch.setenv("TZ", "CET-1CEST,M3.5.0,M10.5.0/3")
        time.tzset()
        yield
    time.tzset()


@pytest.fixture
def read(tmp_path):
    def read(text, encoding="utf-8", **plant):
        (tmp_path / "plan.csv").write_text(text, encoding=encoding)
        return read_timetable(tmp_path / "plan.csv", PlantConfig.parse(PLANT | plant))

    return read


def test_rows_hold_until_the_next_and_what_is_left_out_is_as_configured(read):
    table = read("tick,setpoint1,x_ceiling[1],d,why\n1,21,,3,up\n2,,none,4,\n4,19,80,,down\n")
    ahead = table.ahead(0, 0)
    assert ahead["setpoint"].tolist() == [[20, 50], [21, 50], [21, 50], [21, 50], [19, 50]]
    assert ahead["x_ceiling"].T.tolist() == [[25] * 5, [90, 90, np.inf, np.inf, 80]]
    assert ahead["d"][:, 0].tolist() == [3, 3, 4, 4, 4]
    late = table.ahead(9, 0)
    assert (late["setpoint"].tolist(), len(late["d"])) == ([[19, 50]], 0)


@pytest.mark.parametrize(
    "text",
    [
        "time,price\n2030-01-13 01:00,0.5\n2030-01-13 03:00,1.25",
        "time,price\n2030-01-13T00:00:00Z,0.5\n2030-01-13T04:00:00+02:00,1.25",
        "Tariff\n\nDate;Time;Price (€/kWh)\n13.01.2030;01:00;0,5\n13.01.2030;03:00;1,25\n;;\n",
        'time,price\n"1/13/2030 1:00 AM",0.5\n"1/13/2030 3:00 AM",1.25',
        f"time\tprice\n{MIDNIGHT + 3600:.0f}\t0.5\n{MIDNIGHT + 3 * 3600:.0f}\t1.25",
        "time (UTC),price\n2030-01-13 00:00,$0.50\n2030-01-13 02:00,$1.25",
        "time;price\n[hh:mm];EUR/kWh\n47496,0416667;0,50 €\n47496,125;1,25 €",
        "date,time,price\n,,$/kWh\n47496,0.04166667,CHF 0.50\n47496,0.125,1.25",
        "date,time,price\n47496,01:00,£0.5/kWh\n47496,03:00,£1.25/kWh",
    ],
)
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_dates_are_placed_on_the_ticks(read, text, encoding):
    assert read(text, encoding).ahead(0, MIDNIGHT + 60)["price"][:, 0].tolist() == [0, 0.5, 0.5, 1.25]


def test_times_of_day_repeat_on_the_local_clock_when_that_changes(read):
    eve = datetime(2030, 3, 30).timestamp()
    prices = read("time,price\n06:00,2\n22:00,1").ahead(0, eve)["price"][:, 0]
    assert len(prices) == 1024
    assert np.flatnonzero(np.diff(prices))[:5].tolist() == [5, 21, 28, 44, 52]


@pytest.mark.parametrize(
    ("text", "named"),
    [
        ("setpoint1,price\n1,2", "no header with a column 'tick' or 'time'"),
        ("tick,price", "no row follows"),
        ("tick,price,setpiont1\n0,1,2", "did you mean 'setpoint'"),
        ("tick,setpoint\n0,1", "setpoint1 to setpoint2"),
        ("tick,price,price1\n0,1,2", "a second column"),
        ("tick,time,price\n0,06:00,1", "keep either"),
        ("tick,price\n0,1\n1,cheap", "line 3: 'price' holds 'cheap'"),
        ("tick,price\n0,1,5", "line 2: has more cells"),
        ("tick,price\n0,1\n1.5,2", "line 3: the tick is '1.5'"),
        ("tick;price\n0;1\n2.000;2", "line 3: the tick is '2.000'"),
        ("tick,price\n3,1\n3,2", "line 3: '3' is not later"),
        ("tick,price,d\n0,1,", "'d' is empty"),
        ("tick,x_floor1\n0,20\n1,26", "line 3: x_floor1 is above"),
        ("time,price\n0,1\n60,2", "name the column 'tick'"),
        ("time,price\n46800,1\n50400,2", "name the column 'tick'"),
        ("time (UTC),price\n06:00,1", "on the local clock"),
        ("tick,price\n0,$1\n1,€2", "line 3: '€2' is in €"),
        ("tick,price\n0,0.2\n1,0.2\n2,15¢", "line 4: 'price' holds '15¢'"),
        ("tick,price\nsoon,1\n1,2", "line 2: the tick is 'soon'"),
        ("tick,tariff,d\n0,$1,2", "'tariff' is no schedule"),
        ("time,price\n06:00,1\n25:00,2", "line 3: '25:00' is not a time"),
        ("time,price\n01/02/2030 06:00,1", "its day or its month first"),
    ],
)
def test_a_wrong_file_is_refused_with_its_line_and_cause(read, text, named):
    with pytest.raises(InputError, match=r"plan\.csv") as refusal:
        read(text)
    assert named in str(refusal.value)


ROOM = {"x_names": ["Room (°C)", "Tank"], "d_names": ["Outdoors (°C)"]}


@pytest.mark.parametrize(
    "text",
    [
        "tick,Room (°F)\n0,70",
        "tick,setpoint1 [degF]\n0,70",
        "tick,ceiling Room (°F)\n0,70",
        "tick,Outdoors (K)\n0,270",
        "tick,Room\n-,°F\n0,70",
        "tick,Room\n0,70 °F\n1,71 °F",
        "tick,Room (°C)\n0,21\n1,70F",
    ],
)
def test_a_unit_that_is_not_the_signals_is_refused(read, text):
    with pytest.raises(InputError, match=r"is in (°F|degF|K|F), but \w+ is in °C"):
        read(text, **ROOM)


def test_a_signals_own_unit_may_stand_anywhere_and_prices_may_be_negative(read):
    table = read("tick,Room (degC),Tank (l),price\n,℃,,\n0,21 °C,5,-$0.10\n1,１９．０,6,($0.20)\n2,-2C,7,$-.3", **ROOM)
    assert table.ahead(0, 0)["setpoint"].tolist() == [[21, 5], [19, 6], [-2, 7]]
    assert table.ahead(0, 0)["price"][:, 0].tolist() == [-0.1, -0.2, -0.3]


def test_names_that_a_code_page_garbles_get_advice(read):
    with pytest.raises(InputError, match="not UTF-8"):
        read("tick,Комната\n0,21", "cp1251", x_names=["Комната", ""])


def test_times_need_a_period_and_a_forecast_every_disturbance(read):
    with pytest.raises(InputError, match=r"plant\.period is not set"):
        read("time,price\n06:00,1", period=None)
    with pytest.raises(InputError, match="d1 is missing"):
        read("tick,d2\n0,1", disturbances=2)
