"""Case files and tables, as people save them and as people get them wrong."""

import re

import pytest

from gridmend.errors import InputError
from gridmend.files import Table, read_csv, read_json
from gridmend.grid.case import Case, matches, read_case
from gridmend.grid.opendss.power_flow import PowerFlow
from tests.support import ROOT

FEEDER = '[feeder]\nmodel = "m.dss"\n'
CASE = FEEDER + '[limits]\nv_min = 0.9 # 108 V – 10 %\n[loads]\npriority = { "Hôpital*" = 10 }\n'


@pytest.fixture
def saved(tmp_path):
    def saved(text, encoding="utf-8", name="case.toml"):
        (tmp_path / name).write_bytes(text if isinstance(text, bytes) else text.encode(encoding))
        return tmp_path / name

    return saved


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"])
@pytest.mark.parametrize("line_end", ["\n", "\r\n", "\r"])
def test_encoding_and_line_ends_make_no_difference(saved, encoding, line_end):
    case = read_case(saved(CASE.replace("\n", line_end), encoding))
    assert (case.limits.v_min, case.loads.priority) == (0.9, {"Hôpital*": 10})


def test_one_legacy_byte_does_not_garble_the_rest(saved):
    assert read_case(saved(CASE.encode() + b"# 20 \xb0C")).loads.priority == {"Hôpital*": 10}


@pytest.mark.parametrize(("code_page", "name"), [("cp1251", "Больница"), ("cp932", "表病院")])
def test_another_code_page_can_be_named(saved, monkeypatch, code_page, name):
    monkeypatch.setenv("GRIDMEND_CODE_PAGE", code_page)
    assert read_case(saved(f'{FEEDER}[loads.priority]\n"{name}" = 2', code_page)).loads.priority == {name: 2}


def test_a_no_break_space_is_a_space(saved):
    assert read_case(saved(FEEDER.replace(" ", "\xa0"))).feeder.model == "m.dss"


def test_keys_and_choices_ignore_letter_case(saved):
    case = read_case(saved('[Feeder]\nMODEL = "m.dss"\n[SWITCHES]\nTransfer = "Closed"\n'))
    assert case.switches.transfer == "closed"


def test_one_pattern_needs_no_list(saved):
    assert read_case(saved(FEEDER + '[switches]\nlocked = "Line.a"')).switches.locked == ("Line.a",)


@pytest.mark.parametrize(
    "written",
    [r'"new\feeder.dss"', r'".\NEW\Feeder.DSS"', r'"new\\feeder.dss"', r"'new\feeder.dss'", '"new/FEEDER.dss"'],
)
def test_a_windows_path_finds_the_model(saved, tmp_path, written):
    (tmp_path / "New").mkdir()
    model = saved("", name="New/Feeder.dss")
    assert read_case(saved(f"[feeder]\nmodel = {written}")).model_path == model


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "feeder: this key is required."),
        (FEEDER + "[limits]\nv_mn = 0.9", 'limits.v_mn: unknown key. Did you mean "v_min"?'),
        (FEEDER + "[limit]", 'limit: unknown key. Did you mean "limits"?'),
        (FEEDER + "[der]\nx = 1", "der.x: unknown key. The keys here are reconnect_s."),
        (FEEDER + "[limits]\nv_min = 0.9\nV_MIN = 0.8", "limits.V_MIN: given twice."),
        (FEEDER + "[limits]\nv_min = 95", "limits.v_min: must be less than 2, not 95."),
        (FEEDER + "[limits]\nv_min = 1.1", "limits: v_min must be below v_max."),
        (FEEDER + "[limits]\nloading = true", "limits.loading: must be a number, not true or false."),
        (FEEDER + "[limits]\nloading = nan", "limits.loading: must be a finite number"),
        (FEEDER + "[loads]\npriority = { a = true }", "loads.priority: must be a number"),
        (FEEDER + '[switches]\ntransfer = "hot"', "switches.transfer: must be 'open', 'closed' or 'none'"),
        (FEEDER + '[generators]\nname = "g"', "generators: must be a list. Write [[generators]]"),
        (FEEDER + '[[generators]]\nname = "g"\nbus = "b"\nkvar = 1', "generators[1].kw: this key is required."),
        ("[feeder]\nmodel = “m.dss”", "not valid TOML: Invalid value (at line 2, column 9). Use straight quotes"),
        pytest.param("a = " + "[" * 100_000, "the file is nested deeper than the limit", id="brackets"),
        pytest.param("a" + ".a" * 100_000 + " = 1", "the file is nested deeper than the limit", id="dots"),
        pytest.param("#" * 3_000_000, "the file is larger than the limit of 2 MB.", id="size"),
        (b"PK\3\4\0\0", "this is not a text file. Save it from the spreadsheet as CSV."),
    ],
)
def test_an_error_names_the_file_the_key_and_the_cause(saved, text, message):
    with pytest.raises(InputError, match=re.escape(f"case.toml: {message}")):
        read_case(saved(text))


def test_a_missing_file_suggests_its_neighbour(saved, tmp_path):
    saved(CASE)
    with pytest.raises(InputError, match=r'cas\.toml: no such file\. Did you mean "case\.toml"'):
        read_case(tmp_path / "cas.toml")
    with pytest.raises(InputError, match="this is a folder"):
        read_case(tmp_path)


@pytest.mark.parametrize("text", ['a,b\n,\n"1;x,y", 2 \n', 'a;b\n\n"1;x,y";2', "a\tb\n\n1\t2\t\n"])
def test_a_table_is_read_whatever_parts_its_cells(saved, text):
    (_, header), (line, row) = read_csv(saved(text, "utf-16"))
    assert (header, line, row[1]) == (["a", "b"], 3, "2")


def test_a_table_may_declare_its_separator(saved):
    assert read_csv(saved("sep=;\n1,5;2,5\n")) == [(2, ["1,5", "2,5"])]


def test_json_is_read_like_toml(saved):
    class Log(Table):
        at_s: float

    assert read_json(saved('{"AT_S": 5}', "utf-16"), Log).at_s == 5
    with pytest.raises(InputError, match="not valid JSON"):
        read_json(saved('{"at_s": }'), Log)


def test_patterns_are_shell_globs_in_any_case():
    patterns = ("Line.SW1", "line.tie_*", "cap[12]")
    names = ["LINE.sw1", "Line.sw10", "Line.Tie_3", "xline.tie_3", "Cap2", "cap3"]
    assert [name for name in names if matches(name, patterns)] == ["LINE.sw1", "Line.Tie_3", "Cap2"]


def test_the_commented_case_shows_every_key_and_the_true_defaults(saved):
    text = (ROOT / "configs" / "case.toml").read_text()
    shown = read_case(saved(re.sub(r"(?m)^# (\w+ = )", r"\1", text)))
    network = PowerFlow.load(ROOT / "configs" / "case.toml").network
    defaults = network.case.model_dump()
    derived = {"min_kv": network.min_kv, "cold_loading": network.case.limits.loading}  # defaults that follow others
    assert shown.model_dump() == defaults | {"limits": defaults["limits"] | derived}
    shown = read_case(saved(re.sub(r"(?m)^##? (\w+ = )", r"\1", text)))
    for table in Case.model_fields.keys() - {"generators"}:
        assert getattr(shown, table).model_fields_set == set(type(getattr(shown, table)).model_fields)
