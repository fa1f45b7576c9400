"""Gathering the checks of one call, so that it waits for a device only once."""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import torch
from torch import Tensor

from . import private_torch
from .device import is_traced, on_host

Check = tuple[Tensor, Callable[[], None]]


class _OpenCall(threading.local):
    checks: list[Check] | None = None  # None outside every public call


open_call = _OpenCall()


def expect(met: Tensor, explain: Callable[[], None]) -> None:
    """Call `explain`, which raises, unless all of `met` holds: on a device, when the call ends."""
    if is_traced() or on_host(met) or open_call.checks is None:
        if not private_torch.all_true(met):
            explain()
    else:
        open_call.checks.append((met.all() if met.dim() else met, explain))


@contextmanager
def explained_by(explain: Callable[[], None]) -> Iterator[None]:
    """Give `explain` the first word on any check that fails inside."""
    checks = open_call.checks if open_call.checks is not None else []
    start = len(checks)
    try:
        yield
    except ValueError:
        explain()
        raise
    if len(checks) > start:
        checks.insert(start, (torch.stack([met for met, _ in checks[start:]]).all(), explain))


def settle(checks: list[Check]) -> None:
    """Read the outcomes at once. Only if one failed are they explained, in their order."""
    for device in {met.device for met, _ in checks}:
        here = [check for check in checks if check[0].device == device]
        outcomes = here[0][0] if len(here) == 1 else torch.stack([met for met, _ in here])
        if not private_torch.all_true(outcomes):
            for met, explain in here:
                if not met:
                    explain()
