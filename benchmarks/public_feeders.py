"""Where the public feeders are. Every test and benchmark asks here, since a clone does not have them."""

import os
from pathlib import Path

FEEDERS = Path(os.environ.get("PUBLIC_FEEDERS") or Path(__file__).resolve().parents[2] / "shared/feeders").resolve()


class FeederAbsentError(FileNotFoundError):
    """A test that meets this error is skipped, however deep in a benchmark's code it arose."""


def public_feeder(name: str | Path) -> Path:
    """A file of a public feeder, such as "ieee123/case.toml". A full path is given back as it is."""
    if not (path := FEEDERS / name).exists():
        raise FeederAbsentError(f"the public feeder {path} is absent")
    return path
