"""Draws through a frailty `V`, with a pathwise gradient even where `V` is discrete.

`t = E / V` for independent exponentials `E`. The direction `t / sum(t)` is uniform on the simplex
whatever `theta` is, and independent of the radius `sum(t)`, whose law is continuous. So the
gradient moves the radius alone, at the rate that keeps its CDF fixed.
"""

import torch
from torch import Generator, Size, Tensor

from ...core import noise
from ...core.backend.device import needs_grad
from ...special.log_space import log_sum_exp
from .generator import ArchimedeanGenerator, moved_by
from .polynomials import counting


def draw_log_t(psi: ArchimedeanGenerator, shape: Size, generator: Generator | None) -> Tensor:
    """Draws of shape `(*shape, dim)`, stored column after column."""
    uniforms = noise.uniform((psi.dim + psi.frailty_noise, *shape), psi.theta, generator)
    rest = uniforms[psi.dim :, ..., None].double().unbind()
    log_frailty = psi.without_graph().log_frailty(*rest).to(uniforms.dtype)
    log_t = uniforms[: psi.dim].movedim(0, -1).log().neg_().log_().sub_(log_frailty)
    if not needs_grad(psi.theta):
        return log_t
    log_radius = log_sum_exp(log_t.double())
    survival = _scaled_survival(type(psi)(psi.theta.double(), psi.dim), log_radius)
    return moved_by(log_t, survival.to(log_t.dtype), log_t.new_ones(()))


def _scaled_survival(psi: ArchimedeanGenerator, log_radius: Tensor) -> Tensor:
    """`P(radius > r)`, over the density of `log r`, which is held constant.

    The first is the sum of `r^k |psi^(k)(r)| / k!` below the order `dim`, and the second is `dim`
    times the next term. In float64 the derivative of the sum outlasts its cancellation.
    """
    numbers = counting(psi.dim + 2, log_radius)
    orders = numbers[1:-1]
    terms = psi.log_derivative(orders.long(), log_radius)
    terms = terms + torch.addcmul(-numbers[2:].lgamma(), orders, log_radius)
    below = torch.cat([psi.tails(log_radius).log_lower, terms[..., :-1]], -1)
    return (below - terms[..., -1:].detach()).exp().sum(-1, keepdim=True) / psi.dim
