"""A storm as a folder, which no later change to the campaign's dice or feeders alters: its script, and its case."""

import shutil
from dataclasses import dataclass
from pathlib import Path

from pydantic import TypeAdapter

from benchmarks.campaign import feeders
from benchmarks.campaign.script import Script
from benchmarks.campaign.storms import Storm
from benchmarks.campaign.world import Engines, World
from benchmarks.public_feeders import public_feeder
from gridmend.grid.case import Planning, read_case


@dataclass(frozen=True)
class Frozen:
    script: Script
    public_case: str | None  # None if the case is in the folder
    planning: dict[str, float]


_ADAPTER = TypeAdapter(Frozen)


def freeze(seed: int, scratch: Path, folder: Path) -> None:
    name = feeders.system_name(seed)
    script, is_generated = Storm(feeders.load(name, scratch), seed).script, name.startswith("generated-")
    folder.mkdir(parents=True, exist_ok=True)
    for file in feeders.FILES if is_generated else ():
        shutil.copy(scratch / name / file, folder)
    frozen = Frozen(script, None if is_generated else name, feeders.HASTY.model_dump(exclude_unset=True))
    (folder / "storm.json").write_bytes(_ADAPTER.dump_json(frozen, indent=1) + b"\n")


def read(folder: Path) -> Frozen:
    return _ADAPTER.validate_json((folder / "storm.json").read_bytes())


def thaw(folder: Path) -> World:
    frozen = read(folder)
    case = read_case(public_feeder(frozen.public_case) if frozen.public_case else folder / "storm.toml")
    return frozen.script.build(Engines(case.model_copy(update={"planning": Planning(**frozen.planning)})))
