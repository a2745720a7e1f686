"""The JSON Schema of every message. To write them anew: python -m gridmend.bus.schemas schemas"""

import json
import sys
from pathlib import Path
from typing import Any

from gridmend.bus.codec import catalogue
from gridmend.bus.messages.base import Message

DIALECT = "https://json-schema.org/draft/2020-12/schema"


def schema_of(model: type[Message]) -> dict[str, Any]:
    schema = model.model_json_schema()
    schema["required"] = ["kind", *schema["required"]]  # Python fills it in, but a payload must have it
    return {"$schema": DIALECT, "x-channel": model.channel.value, **schema}


def write_schemas(folder: Path) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    for kind, model in catalogue().items():
        (folder / f"{kind}.json").write_text(json.dumps(schema_of(model), indent=2) + "\n", encoding="utf-8")


if __name__ == "__main__":
    write_schemas(Path(sys.argv[1]))
