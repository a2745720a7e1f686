"""The libraries that the protocols need, which are not installed by default."""

from importlib.util import find_spec

from gridmend.errors import InputError

_MODULES = {"dnp3": "opendnp3", "modbus": "pymodbus"}


def missing_extra(protocol: str) -> str:
    """A sentence, or nothing if it is installed."""
    advice = f'The extra "{protocol}" is not installed. In a clone, run: pip install ".[{protocol}]"'
    return "" if find_spec(_MODULES[protocol]) else advice


def require_extra(protocol: str) -> None:
    if advice := missing_extra(protocol):
        raise InputError(advice)
