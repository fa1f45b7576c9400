"""The isotropic Gaussian distribution on rotations."""

import torch
from torch import Generator, Size, Tensor
from torch.distributions import constraints as stock

from ...core import constraints, linalg, noise
from ...core.backend.derivatives import attach_pullbacks, attach_slopes
from ...core.backend.device import needs_grad
from ...core.cpu.blocks import map_rows
from ...core.distribution import Distribution, Parameter
from ...core.linalg.pairwise import crossed, score_pairs
from ...core.linalg.polar import refine_frame
from ...core.parameters import TensorLike, as_tensors, broadcast_shapes
from ...core.validation import require_shape
from ...directional.vectors import norm
from . import heat_kernel
from .quaternions import relative_turn, rotation_of


class IsotropicGaussianSO3(Distribution):
    """The law of Brownian motion on the rotations, started at `loc`, after the time `scale**2`.

    This is the noise of diffusion models on rotations: adding it twice adds the variances. For a
    small scale, the turn about each axis is normal with that standard deviation, in radians. From a
    scale of about 4 the law is uniform. The density is against the measure of
    `UniformOrthogonal(3, special=True)`, of total `8 pi^2`.

    Args:
        loc: a rotation, of shape `(..., 3, 3)`.
        scale: positive, of shape `(...)`. Each member of a batch may have its own.

    Example:
        >>> law = rv.IsotropicGaussianSO3(torch.eye(3), torch.tensor([0.01, 0.3, 2.0]))
        >>> law.mean[:, 0, 0]
        tensor([0.9999, 0.9139, 0.0183])
        >>> law.score(law.rsample()).shape
        torch.Size([3, 3])
    """

    arg_constraints = {"loc": constraints.special_orthogonal, "scale": stock.positive}
    support = constraints.special_orthogonal
    has_rsample = True
    loc = Parameter(2)
    scale = Parameter()

    def __init__(
        self, loc: TensorLike, scale: TensorLike, validate_args: bool | None = None
    ) -> None:
        loc, scale = as_tensors(loc=loc, scale=scale)
        require_shape("loc", loc, 3, 3)
        self._loc, self._scale = loc, scale
        super().__init__({"loc": loc, "scale": scale}, (3, 3), validate_args)

    @property
    def mean(self) -> Tensor:
        """The mean of the matrix, `exp(-scale**2) loc`, which is no rotation."""
        return self._expanded(self._loc * (-self._scale.square()).exp()[..., None, None], 2)

    @property
    def mode(self) -> Tensor:
        return self.loc

    @property
    def variance(self) -> Tensor:
        """That of each entry of the matrix."""
        time = self._scale.double().square()[..., None, None]
        own = refine_frame(self._loc).square() * (-2 * time).exp() * (-time).expm1()
        return self._expanded((own - (-3 * time).expm1() / 3).to(self._like.dtype), 2)

    def score(self, value: TensorLike) -> Tensor:
        """The gradient of `log_prob` along the rotations, of shape `(..., 3)`, for diffusion.

        Entry `i` is the derivative of `log_prob(value @ turn)` in the angle of a turn about axis
        `i`. For turns on the left, multiply it by `value`. It is 0 at `loc` and half a turn away.
        """
        law, value = self._align_with("value", value)
        require_shape("value", value, 3, 3)
        shape = broadcast_shapes({"value": value.shape[:-2], "the distribution": self._batch_shape})
        if self._validate_args:
            self._validate_sample(value)
        turn = relative_turn(law._loc, value)
        slope = heat_kernel.slope_in_cosine(_angle(turn), law._scale)
        return (-slope[..., None] * turn[..., 1:]).to(value.dtype).expand(*shape, 3)

    def _draw(self, shape: Size, generator: Generator | None) -> Tensor:
        angle = heat_kernel.draw_angles(self._scale, shape, generator)
        half = attach_slopes(angle, (self._scale, _drift)).double()[..., None] / 2
        axis = noise.normal((*shape, 3), half, generator)
        turn = rotation_of(torch.cat([half.cos(), half.sin() * (axis / norm(axis))], -1))
        # Refined, a `loc` that was rounded still gives draws that are rotations.
        return linalg.matmul(refine_frame(self._loc), turn).to(self._like.dtype)

    def _log_prob(self, value: Tensor) -> Tensor:
        inputs, shapes = (value, self._loc, self._scale), (value.shape[:-2], self._parameter_shape)
        if crossed(*shapes):
            return score_pairs(
                None, _log_density, *inputs, shapes=shapes, cost=heat_kernel.SLOPE_COST
            )
        return _log_density(*inputs)


def _log_density(value: Tensor, loc: Tensor, scale: Tensor) -> Tensor:
    turn = relative_turn(loc, value)
    result = heat_kernel.log_density(_angle(turn.detach().to(value.dtype)), scale.detach())
    if not needs_grad(turn, scale):
        return result
    # As one input, the two share most of their pullback.
    both = [turn.expand(*result.shape, 4), scale.double().expand(result.shape)[..., None]]
    return attach_pullbacks(result, (torch.cat(both, -1), _pull_turn_and_scale))


def _angle(turn: Tensor) -> Tensor:
    """From both its sine and its cosine, so that it is accurate near 0 and near pi."""
    return torch.linalg.vector_norm(turn[..., 1:], dim=-1).atan2(turn[..., 0] - 0.5)


def _drift(angle: Tensor, scale: Tensor) -> Tensor:
    """By the heat equation, an angle keeps its quantile if it moves at `-scale` times its score."""
    return heat_kernel.slope_in_cosine(angle, scale).to(scale.dtype) * angle.sin() * scale


def _pull_turn_and_scale(grad: Tensor, both: Tensor) -> Tensor:
    rows = both.reshape(-1, 5)
    slopes = map_rows(_gradient, rows, rows=rows.shape[0], row_elements=heat_kernel.SLOPE_COST)
    return grad[..., None] * slopes.view(both.shape)


def _gradient(both: Tensor) -> Tensor:
    """Of the log density, in the four numbers of `relative_turn` and in the scale."""
    slopes = heat_kernel.Slopes(_angle(both[..., :4]), both[..., 4])
    cos, vector = both[..., :1] - 0.5, both[..., 1:4]
    square = vector.square().sum(-1, keepdim=True)
    along = slopes.in_cosine()[..., None] * torch.addcmul(square, cos, cos) ** -1.5
    pulls = [along * square, -along * cos * vector, slopes.in_scale()[..., None]]
    return torch.cat(pulls, -1)
