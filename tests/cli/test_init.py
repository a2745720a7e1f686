import re
import shutil

import pytest

from tests.models.mill import CASES, mill


def with_guesses(text):
    return re.sub(r"^# ", "", text, flags=re.M)


@pytest.mark.parametrize(
    ("name", "guess", "kw"),
    [
        ("disabled_tie", '# open = [\n#     "Line.tie",', 500),
        ("every_line_switched", '"Line.cb_a",  # a breaker', 500),
        ("overload_elsewhere", '"Line.cust",  # Line.cust at 110.1%', 500),
        ("default_400_amps", '# "Line.cb_b" = 400', 0),
        ("single_pole_banks", '"Line.cb_a3",', 500),
    ],
)
def test_the_case_loads_as_written_and_with_every_guess(gridmend, tmp_path, monkeypatch, name, guess, kw):
    monkeypatch.chdir(tmp_path)
    shutil.copytree(CASES / name, "my model")
    assert gridmend("init", "my model/model.dss").code == 0
    text = (tmp_path / "case.toml").read_text()
    assert (guess in text, 'model = "my model/model.dss"' in text, gridmend("check", "case.toml").code) == (
        True,
        True,
        0,
    )
    (tmp_path / "case.toml").write_text(with_guesses(text))
    assert f"Restored: {kw} of" in gridmend("plan", "case.toml", "--fault", "Line.a12").out


def test_it_overwrites_nothing(gridmend, tmp_path):
    case = mill(tmp_path)
    before, (code, _, err) = case.read_text(), gridmend("init", tmp_path / "model.dss", "--out", case)
    assert (code, "the file exists" in err, case.read_text()) == (2, True, before)


@pytest.mark.parametrize(
    ("name", "cause"),
    [
        ("orphan_load/model.dss", "Load.spare"),
        ("absent.dss", "absent.dss"),
        ("default_400_amps/case.toml", "no OpenDSS script"),
    ],
)
def test_it_writes_nothing_for_a_model_that_does_not_load(gridmend, tmp_path, name, cause):
    code, _, err = gridmend("init", CASES / name, "--out", tmp_path / "case.toml")
    assert (code, cause in err, list(tmp_path.iterdir())) == (2, True, [])


def test_a_name_stays_a_name(gridmend, tmp_path):
    mill(tmp_path, "New 'Line.sw[1]\\\"é*' bus1=a4 bus2=a5 length=0.1")
    out = tmp_path / "new/case.toml"
    assert gridmend("init", tmp_path / "model.dss", "--out", out).code == 0
    out.write_text(with_guesses(out.read_text(encoding="utf-8")), encoding="utf-8")
    assert "switches 5" in gridmend("check", out).out
