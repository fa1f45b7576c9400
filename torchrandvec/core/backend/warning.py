"""Warnings that point at the caller's own line."""

import inspect
import warnings

_PASSED_OVER = ("torchrandvec", "torch", "pyro")


def warn(message: str, category: type[Warning] = RuntimeWarning) -> None:
    """Python shows a warning once for each line, so a line of this package would hide the rest."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] in _PASSED_OVER:
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
