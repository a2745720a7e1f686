"""Structured logs: one JSON object on each line of standard error."""

import json
import logging
import sys
from datetime import UTC, datetime

LOG_VERSION = 1

_BUILT_IN = frozenset(vars(logging.makeLogRecord({}))) | {"message", "asctime", "taskName"}


class JsonFormatter(logging.Formatter):
    """Whatever a call passes as `extra` becomes a key."""

    def __init__(self, process: str) -> None:
        super().__init__()
        self._process = process

    def format(self, record: logging.LogRecord) -> str:
        line = {
            "time": datetime.fromtimestamp(record.created, UTC).isoformat(timespec="milliseconds"),
            "level": record.levelname.lower(),
            "process": self._process,
            "text": record.getMessage(),
            **{key: value for key, value in vars(record).items() if key not in _BUILT_IN and value is not None},
            **({"traceback": self.formatException(record.exc_info)} if record.exc_info else {}),
            "version": LOG_VERSION,
        }
        return json.dumps(line, default=str)


def start_logging(process: str) -> None:
    handler = logging.StreamHandler(sys.stderr)
    handler.setFormatter(JsonFormatter(process))
    logging.basicConfig(level=logging.WARNING, handlers=[handler], force=True)
    for package in ("gridmend", "gridmend_sim"):
        logging.getLogger(package).setLevel(logging.INFO)
