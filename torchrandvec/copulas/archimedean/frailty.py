"""Draws through a frailty `V`, with a pathwise gradient even where `V` is discrete.

`t = E / V` for independent exponentials `E`. The direction `t / sum(t)` is uniform on the simplex
whatever `theta` is, and independent of the radius `sum(t)`, whose law is continuous. So the
gradient moves the radius alone, at the rate that keeps its CDF fixed.
"""

from torch import Generator, Size, Tensor

from ...core import noise
from ...core.backend.derivatives import attach_pullbacks
from ...core.backend.device import needs_grad
from ...core.cpu.blocks import map_elements
from .generator import IMPLICIT, ArchimedeanGenerator


def draw_scaled_exponentials(
    psi: ArchimedeanGenerator, shape: Size, generator: Generator | None
) -> tuple[Tensor, Tensor]:
    """`E` of shape `(*shape, dim)`, stored column after column, and `-log V`."""
    family, dim = type(psi), psi.dim
    uniforms = noise.uniform((dim + psi.frailty_noise, *shape), psi.theta, generator)
    rest = uniforms[dim:, ..., None].double().unbind()
    log_scale = psi.without_graph().log_frailty(*rest).to(uniforms.dtype).neg_()
    exponentials = uniforms[:dim].movedim(0, -1).log().neg_()
    if not needs_grad(psi.theta):
        return exponentials, log_scale

    def slope(theta: Tensor, log_radius: Tensor) -> Tensor:
        return family(theta[..., None], dim).log_radius_slope(log_radius[..., None])[..., 0]

    def pullback(grad: Tensor, theta: Tensor, log_radius: Tensor) -> Tensor:
        return grad * map_elements(slope, theta, log_radius, cost=dim * dim)

    saved = [exponentials.sum(-1, keepdim=True).log_().add_(log_scale)]
    return exponentials, attach_pullbacks(
        log_scale, (psi.theta, pullback), saved=saved, first_order=IMPLICIT
    )
