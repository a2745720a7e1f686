"""Messages as JSON, and the limits on what is read."""

import importlib
import pkgutil
import re
from collections.abc import Iterator
from functools import cache
from typing import Literal, TypeAlias

from pydantic import ValidationError
from pydantic_core import from_json

from gridmend.bus import messages
from gridmend.bus.messages.base import Message

MAX_BYTES = 4 * 2**20
MAX_DEPTH = 12

Cause: TypeAlias = Literal["size", "nesting", "rate", "backlog", "malformed", "version", "kind", "topic", "retained"]

_STRING = re.compile(rb'"[^"\\]*+(?:\\.[^"\\]*+)*+"?', re.DOTALL)
_NOT_BRACKETS = bytes(byte for byte in range(256) if byte not in b"[]{}")
_ONE_BRACKET = bytes.maketrans(b"{}", b"[]")


class RefusedError(ValueError):
    """A payload that is not to be read. The text never quotes the payload."""

    def __init__(self, cause: Cause, detail: str = "") -> None:
        super().__init__(f"{cause}: {detail}" if detail else cause)
        self.cause: Cause = cause


@cache
def catalogue() -> dict[str, type[Message]]:
    """Every kind of message, by name."""
    for module in pkgutil.iter_modules(messages.__path__):
        importlib.import_module(f"{messages.__name__}.{module.name}")
    kinds = {model.model_fields["kind"].default: model for model in _subclasses(Message)}
    return {kind: kinds[kind] for kind in sorted(kind for kind in kinds if isinstance(kind, str))}


def encode(message: Message) -> bytes:
    return message.model_dump_json().encode()


def decode(payload: bytes) -> Message:
    """Read a message, or raise `RefusedError`."""
    check_limits(payload)
    try:
        fields = from_json(payload, allow_inf_nan=False)
    except ValueError:
        raise RefusedError("malformed", "not JSON") from None
    if not isinstance(fields, dict) or not isinstance(fields.get("kind"), str):
        raise RefusedError("malformed", "not an object with a kind")
    if fields.get("version", 1) != 1:
        raise RefusedError("version", "only version 1 is known")
    if (model := catalogue().get(fields["kind"])) is None:
        raise RefusedError("kind", "unknown")
    try:
        return model.model_validate(fields)
    except ValidationError as error:
        first = error.errors(include_input=False, include_url=False, include_context=False)[0]
        where = ".".join(str(part)[:40] for part in (fields["kind"], *first["loc"]))
        raise RefusedError("malformed", f"{where}: {first['type']}") from None


def check_limits(payload: bytes) -> None:
    """Refuse a payload that is too large or too deeply nested, before any of it is built in memory."""
    if len(payload) > MAX_BYTES:
        raise RefusedError("size", f"over {MAX_BYTES} bytes")
    if payload.count(b"[") + payload.count(b"{") <= MAX_DEPTH:
        return
    brackets = _STRING.sub(b"", payload).translate(_ONE_BRACKET, _NOT_BRACKETS)
    for _ in range(MAX_DEPTH):
        brackets = brackets.replace(b"[]", b"")  # each pass takes off the innermost level
    if brackets:
        raise RefusedError("nesting" if b"[]" in brackets or b"[" * MAX_DEPTH in brackets else "malformed")


def _subclasses(model: type[Message]) -> Iterator[type[Message]]:
    for child in model.__subclasses__():
        if child.__module__.startswith(messages.__name__):
            yield child
            yield from _subclasses(child)
