"""The libraries that the protocols need, which are not installed by default."""

from importlib.util import find_spec

from gridmend.errors import InputError

_MODULES = {"dnp3": "opendnp3", "modbus": "pymodbus"}


def require_extra(protocol: str) -> None:
    if find_spec(_MODULES[protocol]) is None:
        raise InputError(f'The extra "{protocol}" is not installed. In a clone, run: pip install ".[{protocol}]"')
