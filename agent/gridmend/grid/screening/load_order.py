"""HELICS's Linux wheel has its own C++ runtime, which can no longer read a number if SciPy's has started first."""

import ctypes
import importlib.util
import sys
from contextlib import suppress
from pathlib import Path


def load_helics_before_scipy() -> None:
    """Only its library, which takes milliseconds. Without this, no federate in this process could join a broker."""
    spec = importlib.util.find_spec("helics") if sys.platform == "linux" else None
    for library in sorted(Path(spec.origin).parent.glob("install/lib*/libhelics.so")) if spec and spec.origin else ():
        with suppress(OSError):  # whoever uses HELICS will be told why
            ctypes.CDLL(str(library))
