"""The system that `gridmend demo` runs on. `python -m gridmend.demo.generator` writes its files again."""

from pathlib import Path

FOLDER = Path(__file__).parent / "system"
CASE = FOLDER / "case.toml"
SCENARIO = FOLDER / "scenario.toml"
