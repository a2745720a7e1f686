"""A historian's export, as different ones write it. Each holds the same day: half load, and the peak at 18:00."""

from datetime import datetime, timedelta

import pytest

import gridmend
from gridmend.grid.forecast.forecast import Forecast
from gridmend.grid.opendss.power_flow import PowerFlow
from tests.models.mill import mill

OSLO = '[forecast]\nhistory = "load.csv"\ntime_zone = "Europe/Oslo"\n'


def hours(first="2026-01-13", count=48):
    times = [datetime.fromisoformat(first) + timedelta(hours=hour) for hour in range(count)]
    return [(at, 1600.0 if at.hour == 18 else 800.0) for at in times]


def table(head, row, points=None):
    return head + "\n" + "".join(row.format(at=at, kw=kw, mw=kw / 1e3) + "\n" for at, kw in points or hours())


PLAIN = ("time,cb_a,cb_b", "{at},{kw},{kw}")


def network_of(folder, text, more=""):
    (folder / "load.csv").write_bytes(text if isinstance(text, bytes) else text.encode())
    return PowerFlow.load(mill(folder, case=OSLO + more)).network


def factor(network, at):
    (value,) = set(Forecast.of(network, at, "at").factors(0)[0].round(3))
    return value


@pytest.mark.parametrize(
    "text",
    [
        table(*PLAIN),
        table(*PLAIN).replace("\n", "\r\n").encode("utf-16"),
        table(*PLAIN, hours()[::-1]),
        table("Zeit;CB_A.MW;CB_B.MW", "{at:%d.%m.%Y %H:%M};{mw};{mw}").replace("0.8", "0,8").replace("1.6", "1,6"),
        table("Date,Time,cb_a (kW),cb_b (kW)", '{at:%m/%d/%Y},{at:%I:%M %p},"{kw:,.0f}","{kw:,.0f}"'),
        table("Tag,Timestamp,Value", "cb_a,{at:%d-%b-%y %H:%M:%S},{kw}\ncb_b,{at:%d-%b-%y %H:%M:%S},-{kw}"),
        table("Feeder load report\n\ntime\tcb_a\tcb_b\n\tkW\tkW", "{at}\t{kw}\t{kw}") + "Total\t1\t1\n",
        table(
            "time,cb_a,cb_b", "{at:%Y-%m-%dT%H:%M}Z,{kw},{kw}", [(at - timedelta(hours=1), kw) for at, kw in hours()]
        ),
        table("time,cb_a,cb_b", "{at:%H:%M},{kw},{kw}", hours(count=24)),
        table(*PLAIN).replace("03:00:00,800.0", "03:00:00,Bad Input"),
        table("Time,CB A load,CB-B load\nyyyy-mm-dd hh:mm,-,[kW]", PLAIN[1]),
    ],
    ids=[
        "plain",
        "utf-16",
        "newest first",
        "German",
        "American",
        "by tag",
        "report",
        "UTC",
        "one day",
        "bad value",
        "words",
    ],
)
def test_each_way_of_writing_it_gives_the_same_shape(tmp_path, text):
    network = network_of(tmp_path, text)
    times = ("03:00", "17:30", "18:00", "2026-01-14 18:00", "2027-06-01 18:00")
    assert [factor(network, at) for at in times] == [0.5, 0.75, 1, 1, 1]


def test_a_date_that_it_covers_gives_that_day_and_any_other_the_highest(tmp_path):
    network = network_of(tmp_path, table(*PLAIN, [(at, kw / (at.day - 12)) for at, kw in hours()]))
    assert [factor(network, at) for at in ("2026-01-14 18:00", "2026-02-14 18:00", "18:00")] == [0.5, 1, 1]


def test_the_case_can_say_which_column_is_whose(tmp_path):
    columns = 'columns = { "Line.cb_a" = "north", "line.CB_B" = "South" }\n'
    assert factor(network_of(tmp_path, table("time,North,South", PLAIN[1]), columns), "03:00") == 0.5


def test_the_hour_that_the_clocks_skip_is_filled_in_and_named(tmp_path):
    network = network_of(tmp_path, table(*PLAIN, [one for one in hours("2026-03-29", 24) if one[0].hour != 2]))
    assert (factor(network, "02:00"), "01:00 to 2026-03-29 03:00" in network.shapes.remarks[0]) == (0.5, True)


def test_of_the_hour_that_comes_twice_the_higher_counts(tmp_path):
    day = hours("2026-10-25", 24)
    network = network_of(tmp_path, table(*PLAIN, [*day[:3], (day[2][0], 1200.0), *day[3:]]))
    assert (factor(network, "02:00"), "2026-10-25 02:00 twice" in network.shapes.remarks[0]) == (0.75, True)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "load.csv"),
        (table(*PLAIN, hours(count=12)), "no value between 11:00 and 00:00"),
        (table("time,north,south", PLAIN[1]), "Match them in forecast.columns"),
        (table("time,cb_a.kw,cb_a.kvar", PLAIN[1]), "could each be the load of Line.cb_a"),
        (table(*PLAIN).replace("2026-01-13 05", "2026-13-45 05"), "line 7"),
        (table(PLAIN[0], "{at},0,{kw}"), "cb_a has no number but 0"),
        (table(PLAIN[0], "{at},{kw:,},{kw}"), "more cells than headings"),
    ],
)
def test_what_cannot_be_read_is_named(tmp_path, text, cause):
    with pytest.raises(gridmend.InputError, match=cause):
        network_of(tmp_path, text)
