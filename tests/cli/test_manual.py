"""The pages on feeders and files say what the product does."""

import json
import re
import shlex
import shutil

import pytest

from gridmend.cli.reference import reference
from gridmend.grid.case import Case, GridFormer
from tests.support import ROOT

YOUR_FEEDER, FILES = ((ROOT / "docs" / name).read_text() for name in ("your-feeder.md", "files.md"))


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page, re.DOTALL)


@pytest.fixture(autouse=True)
def _beside_the_examples(tmp_path, monkeypatch):
    shutil.copytree(ROOT / "configs", tmp_path / "configs")
    monkeypatch.chdir(tmp_path)


def test_the_commands_run_and_print_what_the_page_shows(gridmend):
    outcomes = [gridmend(*shlex.split(command)[1:]) for command in blocks(YOUR_FEEDER, "sh")]
    assert [outcome.code for outcome in outcomes] == [0, 0, 0, 0]
    assert blocks(YOUR_FEEDER, "text")[0].split() == outcomes[2].out.partition("Once cold")[0].split()


def test_the_starter_case_loads(gridmend, tmp_path):
    case = tmp_path / "configs" / "mine.toml"
    case.write_text(blocks(YOUR_FEEDER, "toml")[0])
    assert json.loads(gridmend("check", case, "--json").out)["counts"]["locked_devices"] == 1


def test_every_key_of_a_case_is_listed_with_its_default():
    listed = dict(re.findall(r"^\| `(\w+\.\w+)` \| `?(.*?)`? ?\|", FILES, re.MULTILINE))
    tables = {name: field.annotation for name, field in Case.model_fields.items()} | {"generators": GridFormer}
    defaults = {
        f"{table}.{key}": None if field.is_required() else field.get_default(call_default_factory=True)
        for table, model in tables.items()
        for key, field in model.model_fields.items()
    }
    assert {key: json.loads(text or "null") for key, text in listed.items()} == json.loads(json.dumps(defaults))


def test_every_field_of_a_plan_is_listed(gridmend):
    plan = json.loads(gridmend("plan", "configs/case.toml", "--fault", "Line.n3_n4", "--json").out)
    fields = {*plan, *plan["settled"], *plan["unserved"][0]} - {"version"}
    assert {field for field in fields if f"`{field}`" not in FILES} == set()


def test_the_page_of_commands_is_current():
    assert (ROOT / "docs/commands.md").read_text() == reference() + "\n", "run: python -m gridmend.cli.reference"
