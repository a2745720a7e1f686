"""How the power of a load changes with its voltage."""

from gridmend.grid.opendss.engine import Engine

_EXPONENTS = {2: (2, 2), 3: (0, 2), 5: (1, 1), 7: (0, 2)}  # of P and Q, by OpenDSS's load model; others are constant
_CVR_MODEL, _ZIP_MODEL = 4, 8


def exponents(engine: Engine) -> tuple[float, float]:
    """Of the active load. A ZIP load gets the exponents that have its slope at nominal voltage."""
    load = engine.Loads
    if (model := load.Model()) == _CVR_MODEL:
        return load.CVRwatts(), load.CVRvars()
    if model == _ZIP_MODEL:
        z_p, i_p, _, z_q, i_q, *_ = load.ZipV()
        return 2 * z_p + i_p, 2 * z_q + i_q
    return _EXPONENTS.get(model, (0, 0))
