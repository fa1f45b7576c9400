"""Sampling a vector one coordinate at a time, by inverting conditional distribution functions."""

from collections.abc import Sequence

import torch
from torch import Generator, Size, Tensor
from torch.distributions import Distribution as Law
from torch.distributions import constraints as stock

from ..core import constraints, noise
from ..core.backend.tracing import uncompiled
from ..core.distribution import Distribution
from ..core.parameters import Device, TensorLike, as_tensors, broadcast_shapes, working_dtype
from ..core.stock import inspection
from ..core.validation import require, require_shape
from ..marginals import lookup
from ..special.tails import Tails
from . import chain, outside
from .chain import Conditional


class SequentialInversion(Distribution):
    """The law with density `f(x_1) f(x_2 | x_1) ... f(x_d | x_1, ..., x_(d-1))`.

    A draw sets each `x_j` to its conditional quantile at an independent uniform. It has `rsample`
    if every conditional is continuous, with gradients to whatever the conditionals depend on.

    Args:
        conditionals: `d` functions. Number `j`, from 0, maps the coordinates so far, of shape
            `(..., j)`, to the scalar distribution of the next. That is a stock law, or any with an
            `icdf` or a `cdf`. A distribution may stand in for a function that ignores its input.
        dtype: the dtype of draws, by default that of the conditionals' parameters.
        device: the device of draws, by default that of the first conditional's parameters.

    Example:
        >>> from pyro.distributions import Gamma, Uniform
        >>> law = rv.SequentialInversion([Gamma(2.0, 1.0), lambda x: Uniform(0, x[..., 0])])
        >>> law.rsample((5,)).shape
        torch.Size([5, 2])
        >>> law.log_prob([3.0, 1.0])
        tensor(-3.)
    """

    _splits_into_blocks = False

    def __init__(
        self,
        conditionals: Sequence[Conditional],
        *,
        dtype: torch.dtype | None = None,
        device: Device = None,
        validate_args: bool | None = None,
    ) -> None:
        if not isinstance(conditionals, Sequence) or not conditionals:
            raise ValueError(f"conditionals must be a list of functions, but got {conditionals!r}")
        self.conditionals = tuple(conditionals)
        point, self._discrete = _probe(self.conditionals, dtype, device)
        self.has_rsample = not self._discrete
        super().__init__(
            {"conditionals": self.conditionals, "dtype": point.dtype, "device": point.device},
            point.shape[-1:],
            validate_args,
            batch_shapes={"conditionals": point.shape[:-1]},
            like=point,
        )

    @stock.dependent_property(event_dim=1)
    def support(self) -> stock.Constraint:  # type: ignore[override]
        return chain.ChainSupport(self.conditionals, self._discrete)

    def inverse_rosenblatt(self, w: TensorLike) -> Tensor:
        """The draw that the uniforms `w` of shape `(..., d)` give, such as quasi-random points."""
        law, w = self._align_with("w", w)
        require_shape("w", w, *self.event_shape)
        shape = broadcast_shapes({"w": w.shape[:-1], "the distribution": self.batch_shape})
        if self._validate_args:
            require("w", w, constraints.open_unit_cube)
        return law._invert(w.expand(shape + self.event_shape))

    def _invert(self, w: Tensor) -> Tensor:
        return chain.walk(
            self.conditionals, w, lambda j, law: lookup.quantile(law, Tails.of(w[..., j]))
        )

    def _draw(self, shape: Size, generator: Generator | None) -> Tensor:
        return self._invert(noise.uniform(shape + self.event_shape, self._like, generator))

    def _log_prob(self, value: Tensor) -> Tensor:
        terms = []

        def step(j: int, law: Law) -> Tensor:
            log_prob, inside = outside.log_prob_anywhere(law, value[..., j])
            terms.append(log_prob)
            return inside

        chain.walk(self.conditionals, value, step)
        return sum(terms, value.new_zeros(value.shape[:-1])).to(value.dtype)


@uncompiled
@torch.no_grad()
def _probe(
    conditionals: Sequence[Conditional], dtype: torch.dtype | None, device: Device
) -> tuple[Tensor, bool]:
    """Walk the chain once to check it: a point with the law's dtype, device and batch shape.

    The second result is whether any coordinate is discrete.
    """
    x, discrete = torch.empty(0, dtype=working_dtype(dtype), device=device), False
    for j, conditional in enumerate(conditionals):
        name = f"conditionals[{j}]"
        if not (callable(conditional) or isinstance(conditional, Law)):
            raise ValueError(f"{name} must be a function, but got {type(conditional).__name__}")
        law = chain.conditional_law(conditional, x)
        lookup.require_quantile(f"the result of {name}", law)
        own = inspection.likes(name, law)
        if j == 0 and own:
            x = x.to(own[name].device if device is None else device, dtype or own[name].dtype)
        widest = as_tensors(**{"the coordinates before": x}, **own)[0]
        x = widest if dtype is None else x
        broadcast_shapes({"the conditionals before": x.shape[:-1], name: law.batch_shape})
        median = lookup.quantile(law, Tails.of(x.new_full(law.batch_shape, 0.5)))
        x, discrete = chain.append(x, median.to(x.dtype)), discrete or inspection.is_discrete(law)
    return x, discrete
