"""Random matrices, directions, copulas, processes and graphs as PyTorch distributions."""

import importlib as _importlib
import warnings as _warnings

from .core import constraints

__version__ = "0.1.0"
__all__ = ["constraints"]

for _name in [
    "special",
    "vector",
    "matrix",
    "directional",
    "copulas",
    "conjugate",
    "methods",
    "processes",
    "graphs",
]:
    try:
        _module = _importlib.import_module(f"{__name__}.{_name}")
    except Exception as _error:
        _warnings.warn(f"{_name} does not import: {_error!r}", stacklevel=1)
        continue
    if _name != "special":
        for _item in _module.__all__:
            _object = getattr(_module, _item)
            if _name != "graphs" or isinstance(_object, type):
                globals()[_item] = _object
                __all__.append(_item)
