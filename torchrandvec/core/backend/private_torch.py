"""Every call to a private torch function, so that a torch upgrade is checked in one place."""

from collections.abc import Iterator
from contextlib import contextmanager

import torch
from torch import Generator, Tensor
from torch.autograd import forward_ad

# `torch.jit.is_tracing` without its two Python calls; a small step asks hundreds of times.
jit_tracing = torch._C._is_tracing
# Whether autocast is on for any device.
autocast_enabled = torch._C._is_any_autocast_enabled
_functorch_active = torch._C._are_functorch_transforms_active


def all_true(mask: Tensor) -> bool:
    """Whether every entry holds. Unlike `mask.all()`, this may be branched on under `vmap`."""
    return bool(torch._is_all_true(mask))


def transforms_active() -> bool:
    """Whether a `torch.func` transform or forward-mode differentiation is running."""
    return _functorch_active() or forward_ad._current_level >= 0


def forward_mode_depth() -> int:
    """How many forward-mode transforms of `torch.func` enclose the running code."""
    stack = torch._C._functorch.get_interpreter_stack() or []
    return sum(each.key() == torch._C._functorch.TransformType.Jvp for each in stack)


def default_validation() -> bool:
    """The switch that `pyro.enable_validation` and `set_default_validate_args` set."""
    return torch.distributions.Distribution._validate_args


def standard_gamma(concentration: Tensor, generator: Generator | None) -> Tensor:
    """Gamma draws from torch's kernel, which alone takes a generator."""
    return torch._standard_gamma(concentration, generator=generator)


def assert_later(condition: Tensor, message: str) -> None:
    """Raise `RuntimeError` unless `condition` holds, without reading it now."""
    torch._assert_async(condition, message)


@contextmanager
def untraced() -> Iterator[None]:
    """Hide the enclosed operations from the JIT tracer."""
    state = torch._C._get_tracing_state()
    torch._C._set_tracing_state(None)  # type: ignore[attr-defined]
    try:
        yield
    finally:
        torch._C._set_tracing_state(state)  # type: ignore[attr-defined]
