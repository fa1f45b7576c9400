"""The Bingham normaliser and moments as functions of the matrix.

Autograd through `eigh` divides by the gaps between eigenvalues, and fails at `A = 0`. These
derivatives are moments of the law instead, which are smooth everywhere.
"""

import torch
from torch import Tensor

from ...core import linalg
from ...core.backend.derivatives import attach_pullbacks
from ...core.backend.device import needs_grad
from ...core.backend.tables import kept_per_size
from ...core.linalg.kept_eigh import KeptEigh
from ...core.linalg.kept_eigh import symmetric_eigh as eigh
from .normalizer import Contour


class Spectrum:
    """A symmetric matrix `A` in float64, less its largest eigenvalue, which leaves the law alone.

    Args:
        matrix: the matrix `A`.
        kept: where the decomposition of this matrix is kept from call to call.

    Attributes:
        axes: the eigenvectors in columns, by rising eigenvalue. They carry no gradient.
        gaps: how far each eigenvalue is below the last. They carry no gradient.
    """

    def __init__(self, matrix: Tensor, kept: KeptEigh | None = None) -> None:
        self._accuracy = matrix.dtype
        self._matrix = matrix.double()
        values, self.axes = kept.of(matrix) if kept else eigh(self._matrix.detach())
        self._top = values[..., -1:]
        self.gaps = self._top - values

    def shifted(self) -> Tensor:
        """The matrix less its largest eigenvalue, so that a quadratic form does not cancel."""
        identity = _identity(self._matrix.shape[-1], self._matrix)
        return torch.addcmul(self._matrix, self._top.unsqueeze(-1), identity, value=-1)

    def log_normalizer(self) -> Tensor:
        """That of `shifted()`. Its gradient is the second moment."""
        if not needs_grad(self._matrix):
            return Contour(self.gaps, self._accuracy).log_normalizer()
        return self._log_normalizer(*self.integrate())

    def second_moment(self) -> Tensor:
        """The mean of `x x'`."""
        return second_moment(self._matrix, self.axes, self.gaps, self.integrate()[1])

    def entropy_and_second_moment(self) -> tuple[Tensor, Tensor]:
        """Both from one quadrature."""
        value, squares = self.integrate()
        moment = second_moment(self._matrix, self.axes, self.gaps, squares)
        mean_exponent = (self.shifted() * moment).sum((-2, -1))
        return self._log_normalizer(value, squares) - mean_exponent, moment

    def principal_axis(self) -> Tensor:
        """The last eigenvector, with its largest coordinate positive."""
        axis = self.axes[..., -1]
        axis = axis * axis.gather(-1, axis.abs().argmax(-1, keepdim=True)).sign()
        return attach_pullbacks(
            axis,
            (self._matrix, _pull_principal_axis),
            saved=(self.axes, self.gaps, axis),
            first_order="a principal axis",
        )

    def integrate(self) -> tuple[Tensor, Tensor]:
        contour = Contour(self.gaps, self._accuracy)
        return contour.log_normalizer(), contour.squares()

    def _log_normalizer(self, value: Tensor, squares: Tensor) -> Tensor:
        saved = self.axes, self.gaps, squares
        return attach_pullbacks(value, (self._matrix, _pull_log_normalizer), saved=saved)


@kept_per_size
def _identity(size: int, dtype: torch.dtype, device: torch.device) -> Tensor:
    return torch.eye(size, dtype=dtype, device=device)


def from_eigenbasis(axes: Tensor, diagonal: Tensor) -> Tensor:
    """`axes @ diag(diagonal) @ axes.mT`."""
    return linalg.matmul(axes * diagonal.unsqueeze(-2), axes.mT)


def square_covariances(gaps: Tensor) -> tuple[Tensor, Tensor]:
    """The covariances of the squared coordinates, and the means of `x_i^2 x_j^2` for `i != j`.

    The last gap is zero. Its coordinate is nearly 1 under a tight law, so its row would cancel;
    it follows from the others, since the squares sum to 1.
    """
    contour = Contour(gaps, torch.float64)
    squares, products = contour.squares(), contour.square_products()
    fourth = products + 2 * torch.diag_embed(linalg.diagonal(products))
    rest = (fourth - squares[..., :, None] * squares[..., None, :])[..., :-1, :-1]
    rest = torch.cat([rest, -rest.sum(-1, keepdim=True)], -1)
    return torch.cat([rest, -rest.sum(-2, keepdim=True)], -2), products


def with_diagonal(matrix: Tensor, diagonal: Tensor) -> Tensor:
    """`matrix` with another diagonal."""
    return torch.where(linalg.identity_like(matrix) > 0, diagonal[..., None], matrix)


def second_moment(matrix: Tensor, axes: Tensor, gaps: Tensor, squares: Tensor) -> Tensor:
    return attach_pullbacks(
        from_eigenbasis(axes, squares),
        (matrix, _pull_second_moment),
        saved=(axes, gaps),
        first_order="a Bingham moment",
    )


def _pull_log_normalizer(grad: Tensor, *saved: Tensor) -> Tensor:
    return grad[..., None, None] * second_moment(*saved)


def _pull_second_moment(grad: Tensor, *saved: Tensor) -> Tensor:
    """The covariance of `x' grad x` and `x x'`. In the eigenbasis, odd moments vanish."""
    _, axes, gaps = saved
    local = axes.mT @ (grad + grad.mT) @ axes
    covariances, products = square_covariances(gaps)
    diagonal = (covariances @ linalg.diagonal(local)[..., None])[..., 0] / 2
    return axes @ with_diagonal(products * local, diagonal) @ axes.mT


def _pull_principal_axis(grad: Tensor, *saved: Tensor) -> Tensor:
    """Along an axis with the same eigenvalue the mode is arbitrary, and is taken not to move."""
    _, axes, gaps, axis = saved
    inverse = torch.where(gaps > 0, gaps, torch.inf).reciprocal()
    moved = from_eigenbasis(axes, inverse) @ grad[..., None]
    return linalg.symmetrize(moved * axis[..., None, :])
