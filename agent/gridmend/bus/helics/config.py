"""A federate's settings: the user's HELICS JSON file over Gridmend's defaults."""

import json
import re
from pathlib import Path
from typing import Any

from gridmend.errors import InputError
from gridmend.files import read_text
from gridmend.runtime.launch import Joining

_STRING_OR_COMMENT = re.compile(r'("(?:[^"\\\n]|\\.)*+")|//[^\n]*|/\*.*?(?:\*/|\Z)', re.DOTALL)
_WAITS = "waitforcurrenttimeupdate"
_ADDRESS_KEYS = ("broker", "brokeraddress", "brokerport")


def federate_config(joining: Joining, default_name: str) -> dict[str, Any]:
    config = _read(joining.helics_config) if joining.helics_config else {}
    if joining.helics_broker:
        config = {key: value for key, value in config.items() if _plain(key) not in _ADDRESS_KEYS}
        config |= _address(joining.helics_broker)
    given = {_plain(key): value for key, value in config.items()}
    flags = given.get("flags", [])
    if given.get(_WAITS) or _WAITS in map(_plain, re.findall(r"[-\w]+", str(flags))):
        raise InputError(
            f"{joining.helics_config}: wait_for_current_time_update cannot be used here. "
            "Gridmend's federates keep their order by asking for times 1 µs apart, so they need no such flag."
        )
    # HELICS's own limits on joining are about 30 s, whatever this process is willing to wait.
    patience = f"{round(1e3 * joining.join_s) + 1000}ms"
    defaults = {"name": default_name, "core_type": "zmq", "log_level": "error"}
    defaults["core_init_string"] = f"--timeout={patience} --networktimeout={patience}"
    return {key: value for key, value in defaults.items() if _plain(key) not in given} | config


def describe_broker(config: dict[str, Any]) -> str:
    given = {_plain(key): value for key, value in config.items()}
    address = ":".join(str(given[key]) for key in _ADDRESS_KEYS if key in given)
    return f"HELICS broker at {address}" if address else "HELICS broker"


def _read(path: Path) -> dict[str, Any]:
    """HELICS allows comments in its JSON."""
    text = _STRING_OR_COMMENT.sub(lambda found: found[1] or "\n" * found[0].count("\n"), read_text(path, max_mb=4))
    try:
        config = json.loads(text)
    except json.JSONDecodeError as error:
        raise InputError(f"{path}: line {error.lineno}: not valid JSON: {error.msg}.") from None
    except RecursionError:
        raise InputError(f"{path}: it is nested too deeply.") from None
    if not isinstance(config, dict):
        raise InputError(f"{path}: expected a JSON object, as in a HELICS federate's configuration.")
    return config


def _address(text: str) -> dict[str, Any]:
    found = re.fullmatch(r"(?:tcp://)?([\w.-]+)(?::(\d{1,5}))?", text.strip())
    if not found or not 0 < int(found[2] or 1) < 2**16:
        raise InputError(f'--helics-broker: expected an address such as 127.0.0.1:23404, not "{text}".')
    return {"broker_address": f"tcp://{found[1]}"} | ({"broker_port": int(found[2])} if found[2] else {})


def _plain(key: str) -> str:
    """HELICS takes core_type, coreType and coretype alike."""
    return key.replace("_", "").lower()
