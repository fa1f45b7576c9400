"""The forms in which a Gaussian path holds its covariance. All are in float64."""

from typing import NamedTuple

import torch
from torch import Generator, Size, Tensor
from torch.nn.functional import pad

from ...core import linalg, noise
from ...core.backend.deferred import Deferred
from ...core.backend.device import known_true, needs_grad
from ...core.backend.memory import require_memory
from .recurrences import linear_recurrence, tridiagonal_terms


class DenseCovariance(NamedTuple):
    """Any covariance, by its lower Cholesky factor."""

    tril: Tensor

    def factor(self) -> Tensor:
        return self.tril

    def diagonal(self) -> Tensor:
        return self.tril.square().sum(-1)

    def draw(self, shape: Size, generator: Generator | None) -> Tensor:
        z = noise.normal((*shape, self.tril.shape[-1]), self.tril, generator)
        return linalg.matvec(self.tril, z)

    def terms(self, residual: Tensor) -> tuple[Tensor, Tensor]:
        """The log determinant, and the quadratic form of the inverse at `residual`."""
        # A solve is backward stable; a product with the inverse of a nearly singular factor is not.
        return 2 * linalg.half_log_det(self.tril), whiten(self.tril, residual).square().sum(-1)


class DeferredCovariance(NamedTuple):
    """A large dense covariance, formed and factored only when its diagonal is not enough."""

    variances: Tensor
    tril: Deferred

    def factor(self) -> Tensor:
        return self.tril.get()

    def diagonal(self) -> Tensor:
        return self.variances

    def draw(self, shape: Size, generator: Generator | None) -> Tensor:
        return DenseCovariance(self.factor()).draw(shape, generator)

    def terms(self, residual: Tensor) -> tuple[Tensor, Tensor]:
        return DenseCovariance(self.factor()).terms(residual)


class MarkovCovariance(NamedTuple):
    """The exponential kernel on a line, plus a nugget, in time linear in the number of points.

    In the order of time, `f_i = decay_i f_(i-1) + sqrt(innovation_i) z_i`.
    """

    points: Tensor  # (..., m), as they were given
    rate: Tensor  # (..., 1), one over the lengthscale
    variance: Tensor  # (..., 1)
    nugget: Tensor  # (..., 1) or (..., m)
    order: Tensor | None  # what sorts the points, unless they are known to be sorted
    gaps: Tensor  # (..., m - 1), between the sorted points

    def factor(self) -> Tensor:
        require_room_to_factor(self.diagonal().shape, self.points)
        distances = (self.points[..., :, None] - self.points[..., None, :]).abs()
        matrix = self.variance[..., None] * (-self.rate[..., None] * distances).exp()
        return linalg.cholesky(add_to_diagonal(matrix, self.nugget))

    def diagonal(self) -> Tensor:
        return self.variance + self.nugget + torch.zeros_like(self.points)

    def draw(self, shape: Size, generator: Generator | None) -> Tensor:
        size = (*shape, self.points.shape[-1])
        decay, innovation = self._transitions()
        path = linear_recurrence(decay, _root(innovation) * noise.normal(size, decay, generator))
        if self.order is not None:
            path = path.scatter(-1, self.order.expand(size), path)
        if known_true(lambda: self.nugget == 0, self.nugget):
            return path + _root(self.nugget)  # zero, but it keeps the nugget in the graph
        return torch.addcmul(path, _root(self.nugget), noise.normal(size, decay, generator))

    def terms(self, residual: Tensor) -> tuple[Tensor, Tensor]:
        """The log determinant, and the quadratic form of the inverse at `residual`."""
        decay, innovation = self._transitions()
        residual = self._sorted(residual)
        steps = torch.addcmul(residual, decay, pad(residual[..., :-1], (1, 0)), value=-1)
        if self._is_noiseless():
            return innovation.log().sum(-1), (steps.square() / innovation).sum(-1)
        # Neighbouring steps share one point's noise, so their covariance is tridiagonal.
        nugget = self._sorted(self.nugget.expand(*self.nugget.shape[:-1], decay.shape[-1]))
        before = -decay * pad(nugget[..., :-1], (1, 0))
        return tridiagonal_terms(innovation + nugget - decay * before, before, steps)

    def _transitions(self) -> tuple[Tensor, Tensor]:
        change = (-self.rate * self.gaps).expm1()
        change = pad(change, (1, 0), value=-1.0)  # the first point has no past
        decay = 1 + change
        return decay, -self.variance * change * (1 + decay)

    def _is_noiseless(self) -> bool:
        return not needs_grad(self.nugget) and known_true(lambda: self.nugget == 0, self.nugget)

    def _sorted(self, values: Tensor) -> Tensor:
        if self.order is None:
            return values
        values, order = torch.broadcast_tensors(values, self.order)
        return values.gather(-1, order)


def sort_points(points: Tensor) -> tuple[Tensor | None, Tensor]:
    """The `order` and `gaps` of a `MarkovCovariance`."""
    gaps = points.diff()
    if known_true(lambda: gaps >= 0, gaps):
        return None, gaps
    points, order = points.sort(dim=-1, stable=True)
    return order, points.diff()


def require_room_to_factor(shape: Size, like: Tensor) -> None:
    """Refuse to factor covariances of vectors of this shape, if three copies cannot be held."""
    advice = "use fewer, or the exponential kernel on a line; means and variances need no matrix"
    size = 24 * shape.numel() * shape[-1]
    require_memory(f"the covariance matrix of {shape[-1]} points", size, like, advice)


def add_to_diagonal(matrix: Tensor, entries: Tensor) -> Tensor:
    """`matrix + diag(entries)`, where `entries` broadcasts to `(..., m)`."""
    return torch.addcmul(matrix, linalg.identity_like(matrix), entries[..., None])


def whiten(tril: Tensor, vectors: Tensor) -> Tensor:
    """`inverse(tril) @ v` by substitution, with the vectors that share a factor as its columns."""
    shared = max(0, vectors.dim() + 1 - tril.dim())
    leading, inner = vectors.shape[:shared], vectors.shape[shared:]
    columns = vectors.reshape(leading.numel(), *inner).movedim(0, -1)
    solved = linalg.solve_triangular(tril, columns, upper=False).movedim(-1, 0)
    return solved.reshape(leading + solved.shape[1:])


def _root(variance: Tensor) -> Tensor:
    """The square root, with a zero in place of its infinite slope at 0."""
    zero = variance == 0
    return variance.masked_fill(zero, 1).sqrt().masked_fill(zero, 0)
