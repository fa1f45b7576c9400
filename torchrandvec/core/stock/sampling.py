"""Drawing from any torch distribution with a caller's generator."""

from typing import Any

import torch
from torch import Generator, Tensor
from torch.overrides import TorchFunctionMode

from ..backend.tracing import uncompiled
from ..distribution import Distribution
from ..parameters import Shape

_TAKES_GENERATOR = {
    *("rand", "randn", "randint", "randperm", "normal", "bernoulli", "multinomial", "poisson"),
    *("binomial", "_standard_gamma", "_sample_dirichlet", "uniform_", "normal_", "bernoulli_"),
    *("exponential_", "cauchy_", "geometric_", "log_normal_", "random_"),
}
_FILLS = {"rand_like": "uniform_", "randn_like": "normal_"}  # older releases take no generator


def draw_from(
    law: torch.distributions.Distribution, sample_shape: Shape, generator: Generator | None
) -> Tensor:
    """`law.rsample` where it exists, else `law.sample`, leaving the global stream untouched."""
    sample_shape = torch.Size(sample_shape)
    draw = law.rsample if law.has_rsample else law.sample
    if generator is None:
        return draw(sample_shape)
    if isinstance(law, Distribution):
        return draw(sample_shape, generator=generator)  # type: ignore[call-arg]
    return _redirected(draw, sample_shape, generator)


@uncompiled
def _redirected(draw: Any, sample_shape: torch.Size, generator: Generator) -> Tensor:
    with _UseGenerator(generator):
        return draw(sample_shape)


class _UseGenerator(TorchFunctionMode):
    """Hands a generator to torch's sampling functions, in this thread alone.

    Stock distributions take none, and reseeding the global one would disturb other threads.
    """

    def __init__(self, generator: Generator) -> None:
        super().__init__()
        self._generator = generator

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name, kwargs = getattr(func, "__name__", ""), kwargs or {}
        given = kwargs.get("generator") or any(isinstance(each, Generator) for each in args)
        if not given and name in _FILLS:
            kwargs.pop("generator", None)
            fill = getattr(torch.empty_like(*args, **kwargs), _FILLS[name])
            return fill(generator=self._generator)
        if not given and name in _TAKES_GENERATOR:
            args = args[:-1] if args and args[-1] is None and name != "random_" else args
            kwargs = {**kwargs, "generator": self._generator}
        return func(*args, **kwargs)
