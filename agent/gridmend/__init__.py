"""Gridmend restores power on a distribution grid. The names here are its whole public Python API."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from gridmend.api import Grid, load_case
    from gridmend.errors import InputError
    from gridmend.grid.steps import Step
    from gridmend.planning.plan import Holds, Plan, Prediction, Unserved, Verdict

__all__ = ["Grid", "Holds", "InputError", "Plan", "Prediction", "Step", "Unserved", "Verdict", "load_case"]

_HOMES = {"Grid": "api", "load_case": "api", "InputError": "errors", "Step": "grid.steps"}


def __getattr__(name: str) -> Any:
    """Import on first use: OpenDSS and the solver take a second, which `gridmend stop` should not wait for."""
    if name not in __all__:
        raise AttributeError(f"module 'gridmend' has no attribute {name!r}")
    return getattr(import_module(f"gridmend.{_HOMES.get(name, 'planning.plan')}"), name)
