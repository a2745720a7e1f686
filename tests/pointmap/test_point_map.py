import csv
import subprocess
from dataclasses import astuple

import pytest

from gridmend.bus.pointmap.point_map import read_point_map, write_template
from gridmend.errors import InputError
from gridmend.grid.opendss.power_flow import PowerFlow
from tests.bus.lab import CASE
from tests.simulator.rig import BREAKER, power_flow
from tests.support import GRIDMEND

CLEAN = """device,quantity,address,scale,sign,invert
Line.north_breaker,closed,süd/52b,,,yes
Line.north_breaker,kw,süd/watts,0.001,-1,
"""
HEADINGS = "device,quantity,address,field,scale,invert,on,off,payload,phase,assume\n"


def read(tmp_path, text, encoding="utf-8"):
    path = tmp_path / "points.csv"
    path.write_bytes(text.encode(encoding))
    return read_point_map(path, power_flow().network)


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        (CLEAN, "utf-8"),
        (CLEAN.replace("\n", "\r\n"), "utf-8-sig"),
        (CLEAN.replace(",", "\t"), "utf-16"),
        (CLEAN.replace(",", ";").replace("0.001", "0,001").replace("yes", "WAHR"), "cp1252"),
        (CLEAN.replace("0.001", '"0,001"').replace("-1", "−1"), "utf-8"),
        (CLEAN.replace("0.001", "1.00E-03").replace("-1", "-1.00").replace("yes", "TRUE"), "utf-8"),
        ("Points list, rev. 3,,,,,\n,,,,,\n" + CLEAN + ",,,,,\n", "utf-8"),
        (CLEAN.replace("device,quantity,address", " Device , QUANTITY,Topic").replace("Line.n", "line.N"), "utf-8"),
        (CLEAN + CLEAN.splitlines()[0] + "\nLine.tie,closed,,,,\n# Line.tie,closed,x\n", "utf-8"),
        ("RTU," + CLEAN.replace("\nL", "\n7,L"), "utf-8"),
    ],
)
def test_a_map_reads_the_same_however_the_spreadsheet_saved_it(tmp_path, text, encoding):
    points = read(tmp_path, text, encoding).points
    assert [(p.device, p.quantity, p.address, p.scale, p.invert) for p in points] == [
        (BREAKER, "closed", "süd/52b", 1, True),
        (BREAKER, "kw", "süd/watts", -0.001, False),
    ]


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ("Line.tei,closed,a", 'line 2: device: no device is named "Line.tei". Did you mean "Line.tie"?'),
        ("Line.tie,lokout,a", 'Did you mean "lockout"?'),
        ("Line.n1_n2,closed,a", "add it to switches.include"),
        ("Line.tie,tap,a", "is not a point of Line.tie"),
        (",closed,a", "closed needs one"),
        ("Line.tie,heartbeat,a", "must be left empty"),
        ("Line.tie,closed,a/#", "no + or #"),
        ("Line.tie,kw,a,,ten", 'scale: "ten" is not a number'),
        ("Line.tie,kw,a,,0", "must not be zero"),
        ('Line.tie,kw,a,,"1,000"', "Write 1000 or 1."),
        ("Line.tie,kw,a,,1.000", "could be read in two ways"),
        ("Line.tie,kw,a,,,yes", "does not apply to kw"),
        ("Line.tie,closed,a,,,maybe", "must be yes or no"),
        ("Line.tie,closed,a,,,,2", "give both on and off"),
        ("Line.tie,closed,a,,,,2,2", "is also the value for on"),
        ("Line.tie,closed,a,,,,,,,,open", "for a point that has no address"),
        ("Line.tie,closed,a,,,,,,,,,extra", "more cells than headings"),
        ("Line.tie,closed,a\nLine.tie,closed,b", "line 3: Line.tie closed is also on line 2"),
        ("Line.tie,closed,a\nLine.north_sw1,closed,a", "same address and field for Line.tie"),
        ("Line.tie,closed,a\nLine.tie,command,a", "a command would pass for its own result"),
        ("Line.tie,command,a", "only with an address for closed"),
        ("Line.tie,closed,a\nLine.tie,open_command,b", "only with an address for close_command"),
        ("Line.tie,closed,a\nLine.tie,open_command,b\nLine.tie,close_command,b", "could not tell them apart"),
        ("Line.tie,closed,a\nLine.tie,command,b,,,,,,go", "on and off have the same"),
        ("Line.tie,closed,a\nLine.tie,command,b,,,,,,{valeu}", 'Did you mean "value"?'),
        ("Line.tie,closed,a\nLine.tie,command,c\nLine.north_sw1,closed,b\nLine.north_sw1,command,c", "line 3 has"),
        ("RegControl.ltc,tap,a\nRegControl.ltc,tap_command,b", "held and release_command"),
        ("Line.tie,kw,a,,,,,,,A\nLine.tie,kw,b,,,,,,,B", "has 3 phases, and kw is given for 2"),
        ("Line.tie,closed,", "no row has an address"),
    ],
)
def test_a_mistake_is_refused_with_its_line_and_cause(tmp_path, rows, message):
    with pytest.raises(InputError, match=r"points\.csv") as error:
        read(tmp_path, HEADINGS + rows)
    assert message in str(error.value)


@pytest.mark.parametrize(
    ("written", "scale"), [("1,250.5", 1250.5), ("1.250,5", 1250.5), ("1 000", 1000), ("1.732", 1.732)]
)
def test_a_number_that_can_be_read_in_only_one_way_is_taken(tmp_path, written, scale):
    assert read(tmp_path, f'{HEADINGS}Line.tie,kw,a,,"{written}"').points[0].scale == scale


def test_a_misspelt_column_is_refused_and_a_foreign_one_is_only_mentioned(tmp_path):
    with pytest.raises(InputError, match='Did you mean "invert"'):
        read(tmp_path, CLEAN.replace("invert", "invrt"))
    assert "Columns passed over: RTU." in read(tmp_path, "RTU," + CLEAN.replace("\nL", "\n7,L")).warnings


def test_warnings_name_the_switches_that_lack_what_the_agent_needs(tmp_path):
    warnings = "\n".join(read(tmp_path, CLEAN).warnings)
    assert "No position, so it counts as unknown: Line.north_sw1, Line.north_sw2, Line.south_breaker" in warnings
    assert "taken from the model: Line.south_breaker." in warnings


@pytest.mark.parametrize(
    ("row", "times", "cause"),
    [
        ("a,b\n", 15_000_000, "100,000 rows"),
        ("Line.tie,closed,a/1234567890123\n", 1_900_000, "100,000 rows"),
        ("ab," * 1000 + "\n", 20_000, "5,000,000 cells"),
        (",", 60_000_000, "line 2: it is over the limit"),
    ],
    ids=["short rows", "usual rows", "wide rows", "one row"],
)
def test_a_map_of_60_mb_is_refused_within_2_gb(tmp_path, row, times, cause):
    (path := tmp_path / "points.csv").write_text(HEADINGS + row * times)
    capped = ["sh", "-c", 'ulimit -v 2000000 && exec "$@"', "sh", *GRIDMEND]
    run = subprocess.run([*capped, "check", CASE, "--points", path], capture_output=True, text=True, check=False)
    path.unlink()
    assert (run.returncode, cause in run.stderr) == (2, True), run.stderr[-2000:]


def test_a_template_with_every_address_filled_in_reads_with_no_warning_and_is_not_overwritten(tmp_path):
    path, network = tmp_path / "points.csv", power_flow().network
    write_template(network, path)
    title, headings, *rows = csv.reader(path.read_text("utf-8-sig").splitlines())
    with path.open("w", newline="") as file:
        csv.writer(file).writerows([title, headings, *([*row[:2], f"a/{i}", *row[3:]] for i, row in enumerate(rows))])
    point_map = read_point_map(path, network)
    assert (len(point_map.points), point_map.warnings) == (len(rows), [])
    with pytest.raises(InputError, match="would overwrite"):
        write_template(network, path)
    assert list(map(astuple, read_point_map(path, network).points)) == list(map(astuple, point_map.points))


def test_a_template_has_all_that_it_takes_to_command_a_regulator_and_a_capacitor(tmp_path):
    write_template(power_flow().network, tmp_path / "points.csv")
    rows = list(csv.reader((tmp_path / "points.csv").read_text("utf-8-sig").splitlines()))
    assert [[row[1] for row in rows if row[0] == device] for device in ("RegControl.ltc", "Capacitor.s3")] == [
        ["tap", "tap_command", "held", "release_command"],
        ["closed", "command", "held", "release_command"],
    ]


def test_no_cell_of_a_template_is_a_formula_whatever_the_model_calls_things(tmp_path):
    (tmp_path / "m.dss").write_text(
        "new circuit.c bus1=@src basekv=12.47\nnew line.+cmd bus1=@src bus2=-2+3 switch=yes\n"
        "new load.l bus1=-2+3 kv=12.47 kw=10\nset voltagebases=[12.47]\ncalcv\n".replace("@src", "+src")
    )
    write_template(PowerFlow.load(tmp_path / "m.dss").network, tmp_path / "points.csv")
    cells = [cell for row in csv.reader((tmp_path / "points.csv").read_text("utf-8-sig").splitlines()) for cell in row]
    assert "Line.+cmd" in cells
    assert not any(cell.startswith(("=", "+", "-", "@")) for cell in cells)
