"""Models as they come from a Windows desktop."""

import os
import struct
import tempfile
from pathlib import Path

import pytest

from gridmend.errors import InputError
from gridmend.grid.opendss.engine import new_engine
from gridmend.grid.opendss.script.commands import run_model

CIRCUIT = "Clear\nNew Circuit.c bus1=a basekv=12.47\nNew Line.l bus1=a bus2=b\n"
LOAD = "New Load.café bus1=b kv=12.47 kw=42 ! 20 °C\n"


@pytest.fixture
def folder(tmp_path):
    return tmp_path / "Müller's feeder (2024)"


@pytest.fixture
def compiled(folder):
    def compiled(master, encoding="utf-8", others=None):
        for name, content in {"Master.dss": master, **(others or {})}.items():
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
            data = content if isinstance(content, bytes) else content.replace("\n", "\r\n").encode(encoding)
            (folder / name).write_bytes(data)
        run_model(engine := new_engine(), folder / "Master.dss")
        return engine

    return compiled


def loads(engine):
    return {load.Name(): load.kW() for load in engine.Loads}


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "cp1252", "utf-16", "utf-16-le", "utf-16-be"])
def test_every_encoding_gives_the_same_model(compiled, encoding):
    others = {"loads.dss": LOAD, "xy.csv": "b, 3, 4\n\n"}
    engine = compiled(CIRCUIT + "Redirect loads.dss\nMakeBusList\nBusCoords xy.csv\n", encoding, others)
    engine.Circuit.SetActiveBus("b")
    assert loads(engine) == {"café": 42}
    assert (engine.Bus.X(), engine.Bus.Y()) == (3, 4)


@pytest.mark.parametrize(
    "line",
    [
        r'Redirect "SUB DIR\LOADS.DSS"',
        r"redir (.\sub dir\loads.dss) // the loads",
        r"Redirect file=[sub dir\..\SUB DIR\loads]",
        r'Compile "C:\Users\me\feeder\Sub Dir\loads.dss"',
        'cd "sub dir"\nRedirect loads.dss',
        'Set DataPath="SUB DIR\\"\nRedirect loads.dss',
        'Set DataPath="C:\\gone"\nRedirect "sub dir/loads.dss"',
        'var @loads="Sub Dir\\loads"\nRedirect @loads.dss',
    ],
)
def test_a_file_is_found_as_windows_finds_it(compiled, line):
    assert loads(compiled(f"{CIRCUIT}{line}\n", others={"Sub Dir/Loads.dss": LOAD})) == {"café": 42}


@pytest.mark.parametrize(("command", "kw"), [("Redirect", 1), ("Compile", 2)])
def test_compile_stays_in_its_folder_and_redirect_comes_back(compiled, command, kw):
    others = {"sub/a.dss": "Redirect B.dss", "sub/b.dss": LOAD, "kw.dss": "Load.café.kw=1", "sub/kw.dss": "~ kw=2"}
    assert loads(compiled(f"{CIRCUIT}{command} sub\\a.dss\nRedirect kw.dss", others=others)) == {"café": kw}


@pytest.mark.parametrize(
    "shape",
    [
        r"npts=2 csvfile=DATA\shape.CSV",
        "npts=2\n~ csv='data\\shape.csv'",
        r"npts=2 mult=(file=data\SHAPE.csv)",
        r'npts=2 mult=[File="data\wide.csv" column=2 header=yes]',
        r"npts=2 mult=(sngfile=data\SHAPE.sng)",
        "npts=2\nLoadShape.s.sngfile=data\\shape.SNG",
    ],
)
def test_data_files_are_found_too(compiled, shape):
    others = {
        "Data/Shape.csv": "0.5\n0.25\n",
        "Data/Wide.csv": "hour,share\n1,0.5\n2,0.25\n",
        "Data/Shape.sng": struct.pack("<2f", 0.5, 0.25),
    }
    engine = compiled(f"{CIRCUIT}New LoadShape.s interval=1 {shape}\n", "utf-16", others)
    assert list(engine.LoadShape.PMult()) == [0.5, 0.25]


@pytest.mark.parametrize(
    "rows", ["b 3.5 -4 ! pole", "Bus;X;Y\nB;3,5;-4", "b,3.5,-4,,\na,#N/A,1", '"b"\t3.5\t-4\na,nan,1']
)
def test_coordinates_come_from_any_spreadsheet_and_a_bad_row_places_nothing(compiled, rows):
    engine = compiled(CIRCUIT + "MakeBusList\nBusCoords xy.csv", others={"xy.csv": rows})
    engine.Circuit.SetActiveBus("b")
    assert (engine.Bus.X(), engine.Bus.Y()) == (3.5, -4)
    engine.Circuit.SetActiveBus("a")
    assert not engine.Bus.Coorddefined()


def test_a_shape_may_have_semicolons_and_decimal_commas(compiled):
    engine = compiled(CIRCUIT + "New LoadShape.s npts=2 mult=(file=s.csv col=2)", others={"s.csv": "1;0,5\n2;0,25"})
    assert list(engine.LoadShape.PMult()) == [0.5, 0.25]


def test_nothing_is_written_run_or_shown(compiled, folder, tmp_path, monkeypatch, capfd):
    for name in ("cwd", "temp"):
        (tmp_path / name).mkdir()
    monkeypatch.chdir(tmp_path / "cwd")
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path / "temp"))
    marker = tmp_path / "marker"
    script = f"""
        Set Editor=touch DataPath="{folder}" tracecontrol=yes log=yes recorder=yes querylog=yes loadmult=0.5
        New EnergyMeter.m element=Line.l action=zonedump
        New Monitor.m element=Line.l
        New Generator.g bus1=b kv=12.47 kw=1 debug=yes shaftmodel=shaft.dll
        New LoadShape.s npts=2 mult=[1 2] action=dblsave
        Solve mode=daily number=2 demand=true overloadreport=yes diverbose=yes casename="{marker}"
        CloseDI
        Show Voltages LN Nodes
        sh currents
        Plot circuit
        Export voltages "{marker}"
        exp monitors m
        Save circuit dir="{marker}"
        Dump Line.l debug
        DOScmd touch "{marker}"
        dos touch "{marker}"
        FileEdit Master.dss
        Visualize powers Line.l
        Distribute kw=10 file="{marker}"
        Help
    """
    engine = compiled(CIRCUIT + LOAD + script)
    engine("set mode=snapshot\nsolve")
    assert engine.Solution.LoadMult() == 0.5
    assert {path for path in tmp_path.rglob("*") if path.is_file()} == {folder / "Master.dss"}
    assert not marker.exists()
    assert not os.listdir(tmp_path / "temp")  # noqa: PTH208
    assert Path.cwd() == tmp_path / "cwd"
    assert capfd.readouterr() == ("", "")


def test_comments_hide_commands(compiled):
    comments = "/* old\nRedirect gone.dss\n*/\n/* one line */\n! Redirect gone.dss\n  // Redirect gone.dss\n"
    assert loads(compiled(CIRCUIT + comments + LOAD)) == {"café": 42}


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("New Load.x bus1=b kww=1", r'"kww"'),
        ("Redirct x.dss", r'no command "Redirct"\. Did you mean "redirect"'),
        ("Redirect prt.dss", r'no such file\. Did you mean "part\.dss"'),
        ("BusCoords gone.csv", r"gone\.csv: no such file"),
        ("New LINE.L bus1=b bus2=c", "Duplicate"),
        ("Redirect", "needs a path"),
        ("Redirect MASTER.dss", "redirects to itself"),
        ("New Generator.g bus1=b model=6 UserModel=machine.dll", r'"machine\.dll" is a program'),
        ("New Generator.g bus1=b\tuserm=machine.dll", "is a program"),
        ("New Generator.g bus1=b h=1 1 machine.dll", "is a program"),
    ],
)
def test_an_error_names_the_users_file_and_line(compiled, line, message):
    with pytest.raises(InputError, match=rf"part\.dss: line 3: .*{message}"):
        compiled(CIRCUIT + "Redirect part.dss", others={"part.dss": f"! loads\n\n{line}\n"})


def test_two_files_that_differ_only_in_case_are_not_guessed_between(compiled):
    with pytest.raises(InputError, match=r"could be LOADS\.dss or loads\.dss"):
        compiled(CIRCUIT + "Redirect Loads.dss", others={"loads.dss": LOAD, "LOADS.dss": ""})


def test_redirects_nested_past_the_limit_are_refused(compiled):
    with pytest.raises(InputError, match="nested 32 deep"):
        compiled("Redirect 0.dss", others={f"{n}.dss": f"Redirect {n + 1}.dss" for n in range(40)})


def test_a_file_with_no_circuit_is_refused(compiled):
    with pytest.raises(InputError, match="defines no circuit"):
        compiled("! nothing yet\n")
