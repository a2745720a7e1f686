"""An OpenDSS engine of Gridmend's own: making one that any thread can call, and giving its memory back."""

import ctypes
import mmap
import os
import struct
import sys
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
from dss import IDSS, CffiApiUtil
from dss_python_backend.events import EventCallbackManager
from opendssdirect import dss

Engine: TypeAlias = Any  # an opendssdirect context

_ENVIRONMENT_SYMBOL = b"U_$SYSTEM_$$_ENVP"
_SYMBOL_TABLE = 2  # ELF's number for that kind of section
_SECTION = np.dtype("<u4, <u4, <u8, <u8, <u8, <u8, <u4, <u4, <u8, <u8")
_SYMBOL = np.dtype("<u4, <u4, <u8, <u8")


def new_engine() -> Engine:
    """Whatever a script says to it, no window opens and no program runs. Hand it to `release` in the end."""
    _pin_environment()
    dss.Basic.AllowChangeDir(False)  # these four hold for every engine in the process
    dss.Basic.AllowEditor(False)
    dss.Basic.AllowForms(False)
    dss.Basic.AllowDOScmd(False)
    return dss.NewContext()


def release(engine: Engine) -> None:
    """The bindings list each engine in weak dictionaries whose values hold their keys, so none would ever be freed."""
    bindings = engine._api_util
    engine.Basic.ClearAll()
    bindings.unregister_callbacks()
    bindings.unregister_callbacks = lambda: None  # its destructor calls this, which would list the engine again
    lists = (type(engine)._ctx_to_dss, IDSS._ctx_to_dss, CffiApiUtil._ctx_to_util, EventCallbackManager._ctx_to_manager)
    for listed in lists:
        listed.pop(bindings.ctx, None)


def resume(engine: Engine) -> None:
    """After a solve that it has given up, the engine refuses to build its matrix until it gets a command."""
    engine.Text.Command("get mode")


@cache
def _pin_environment() -> None:
    """Keep the engine from crashing on its first call from a new thread.

    Its Pascal runtime keeps the address of the environment that it saw when it was loaded, and reads that in each new
    thread. The C library frees that memory once enough variables are set. So the runtime is given a copy that is never
    freed, which works even if the caller loaded OpenDSS long before.
    """
    if sys.platform == "linux":
        with suppress(OSError, ValueError, IndexError, StopIteration):  # another build of it is left as it is
            variables = [name + b"=" + value for name, value in os.environb.items()]
            copy = (ctypes.c_char_p * (len(variables) + 1))(*variables, None)
            ctypes.pythonapi.Py_IncRef(ctypes.py_object(copy))
            ctypes.c_void_p.from_address(_address_in_engine(_ENVIRONMENT_SYMBOL)).value = ctypes.addressof(copy)


def _address_in_engine(symbol: bytes) -> int:
    """Of a variable that the engine's library does not export: where it is loaded, plus what its ELF table says."""
    mappings = os.fsdecode(Path("/proc/self/maps").read_bytes()).splitlines()
    span, *_, path = next(line for line in mappings if "/libdss_capi" in line).split(maxsplit=5)
    with Path(path).open("rb") as file:
        image = mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ)
    if image[:6] != b"\x7fELF\2\1":
        raise ValueError("not a 64-bit, little-endian library")
    (first,), (count,) = struct.unpack_from("<Q", image, 0x28), struct.unpack_from("<H", image, 0x3C)
    sections = np.frombuffer(image, _SECTION, count, first).tolist()
    _, _, _, _, start, size, names_section, *_ = next(one for one in sections if one[1] == _SYMBOL_TABLE)
    names_start = sections[names_section][4]
    name = image.find(symbol + b"\0", names_start) - names_start
    symbols = np.frombuffer(image, _SYMBOL, size // _SYMBOL.itemsize, start)
    return int(span.partition("-")[0], 16) + int(symbols["f2"][symbols["f0"] == name][0])
