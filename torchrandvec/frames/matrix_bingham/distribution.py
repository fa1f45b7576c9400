"""The matrix Bingham distribution."""

import functools

import torch
from torch import Generator, Size, Tensor
from torch.distributions import constraints as stock

from ...core import constraints, linalg
from ...core.backend.tracing import rerun_when_replayed
from ...core.distribution import Distribution, Parameter, once_per_call
from ...core.linalg.kept_eigh import KeptEigh
from ...core.linalg.polar import refine_frame
from ...core.linalg.unit_vectors import quadratic_forms
from ...core.parameters import TensorLike, as_count, as_tensors, broadcast_shapes
from ...core.validation import require, require_shape
from .gibbs import gibbs_sweeps
from .normalizer import matrix_bingham_log_normalizer
from .spectrum import eigenvalues, eigenvectors


class MatrixBingham(Distribution):
    """The law on `d x k` frames with density proportional to `exp tr(diag(b) Q'AQ)`.

    **Draws come from a Markov chain.** Each is the end of its own Gibbs chain, started at the mode,
    so they are independent of each other but exact only for `k = 1` or `d = 2`. `gibbs` continues
    chains. There is no `rsample`.

    The density is against the measure of `UniformStiefel(d, k)`. Its normaliser is exact for
    `k = 1` and for `d <= 3`. Elsewhere it is a reproducible, differentiable estimate, whose
    standard error is `log_normalizer_error`.

    Args:
        weights: `b`, of shape `(..., k)`, in any order and of any sign.
        concentration_matrix: any symmetric `A`, of shape `(..., d, d)`, with `d >= k`.
        sweeps: how many Gibbs sweeps a draw takes.
        normalizer_draws: how many frames each of the estimate's two proposals uses.

    Example:
        >>> law = rv.MatrixBingham([2.0, 1.0], torch.diag(torch.tensor([1.0, 9.0, 4.0])))
        >>> law.mode.abs()
        tensor([[0., 0.],
                [1., 0.],
                [0., 1.]])
        >>> frames = law.gibbs(law.sample((10,)), sweeps=2)
        >>> law.log_prob(frames).shape
        torch.Size([10])
    """

    arg_constraints = {"weights": stock.real_vector, "concentration_matrix": constraints.symmetric}
    support = constraints.stiefel
    _draws_in_a_loop = True

    weights = Parameter(1)
    concentration_matrix = Parameter(2)

    def __init__(
        self,
        weights: TensorLike,
        concentration_matrix: TensorLike,
        validate_args: bool | None = None,
        *,
        sweeps: int = 5,
        normalizer_draws: int = 2048,
    ) -> None:
        weights, matrix = as_tensors(weights=weights, concentration_matrix=concentration_matrix)
        require_shape("weights", weights, "k")
        require_shape("concentration_matrix", matrix, "d", "d")
        dim, k = matrix.shape[-1], weights.shape[-1]
        if k > dim:
            raise ValueError(
                f"weights must have at most {dim} entries, the size of concentration_matrix, "
                f"but got {k}"
            )
        self._weights, self._concentration_matrix = weights, matrix
        self._decomposed = KeptEigh()
        self.sweeps = as_count("sweeps", sweeps, 1)
        self.normalizer_draws = as_count("normalizer_draws", normalizer_draws, 16)
        options = {"sweeps": self.sweeps, "normalizer_draws": self.normalizer_draws}
        arguments = {"weights": weights, "concentration_matrix": matrix, **options}
        super().__init__(arguments, (dim, k), validate_args)

    @property
    def mean(self) -> Tensor:
        return self._like.new_zeros(self.shape())

    @property
    def mode(self) -> Tensor:
        """Eigenvectors of `A` in the order of the weights. Any signs of the columns give a mode."""
        axes = eigenvectors(self._concentration_matrix.double(), *self._spectrum)
        return self._expanded(linalg.matmul(axes, self._local_mode).to(self._like.dtype), 2)

    @property
    def log_normalizer(self) -> Tensor:
        """The logarithm of the integral of `exp(unnormalized_log_prob)`."""
        return self._expanded(self._normalizer[0].to(self._like.dtype))

    @property
    def log_normalizer_error(self) -> Tensor:
        """The standard error of `log_normalizer`, and so of `log_prob`; 0 where it is exact."""
        with torch.no_grad():
            return self._expanded(self._normalizer[1].to(self._like.dtype))

    def unnormalized_log_prob(self, value: TensorLike) -> Tensor:
        """`tr(diag(b) Q'AQ)`, which is exact, and enough where the parameters are fixed."""
        law, value, shape = self._as_frames("value", value)
        return law._exponent(value).to(value.dtype).expand(shape)

    def gibbs(
        self, frames: TensorLike, sweeps: int = 1, *, generator: Generator | None = None
    ) -> Tensor:
        """Continue chains from `frames`, `(..., d, k)`. Every sweep leaves this law invariant."""
        law, frames, shape = self._as_frames("frames", frames)
        sweeps = as_count("sweeps", sweeps, 1)
        self._require_generator(generator)
        with torch.no_grad():
            # Refining keeps rounding from building up over many calls.
            start = linalg.matmul(law._spectrum[1].mT, refine_frame(frames))
            return law._advance(start, shape, sweeps, generator).contiguous().detach()

    def _draw(self, shape: Size, generator: Generator | None) -> Tensor:
        return self._advance(self._local_mode, shape, self.sweeps, generator)

    def _log_prob(self, value: Tensor) -> Tensor:
        return (self._exponent(value) - self._normalizer[0]).to(value.dtype)

    def _advance(
        self, start: Tensor, shape: Size, sweeps: int, generator: Generator | None
    ) -> Tensor:
        """Run chains from frames in the eigenbasis, and carry their ends back."""
        values, axes = self._spectrum
        start = start.expand(shape + self._event_shape)
        run = functools.partial(gibbs_sweeps, sweeps=sweeps, generator=generator)
        inputs = start, values, self._weights.double()
        ends = rerun_when_replayed(run, inputs) if torch.jit.is_tracing() else run(*inputs)
        return linalg.matmul(axes, ends).to(self._like.dtype)

    def _exponent(self, value: Tensor) -> Tensor:
        frames = value.double()
        if value.dtype != frames.dtype:
            # The parameters would magnify float32's loss of unit length.
            frames = frames + (refine_frame(value.detach()) - frames.detach())
        forms = quadratic_forms(self._concentration_matrix.double()[..., None, :, :], frames.mT)
        return (forms * self._weights).sum(-1)

    def _as_frames(self, name: str, value: TensorLike) -> tuple["MatrixBingham", Tensor, Size]:
        law, value = self._align_with(name, value)
        require_shape(name, value, *self._event_shape)
        if self._validate_args:
            require(name, value, self.support)
        shape = broadcast_shapes({name: value.shape[:-2], "the distribution": self._batch_shape})
        return law, value, shape

    @property
    def _local_mode(self) -> Tensor:
        """Positive weights take the eigenvectors from the top down, negative from the bottom up."""
        dim, k = self._event_shape
        rank = self._weights.argsort(stable=True, descending=True).argsort()
        rows = torch.where(self._weights >= 0, dim - 1 - rank, k - 1 - rank)
        return (torch.arange(dim, device=rows.device)[:, None] == rows[..., None, :]).double()

    @property
    def _numbers_per_draw(self) -> int:
        return self._parameter_shape.numel() * self._event_shape[0] ** 2

    @once_per_call
    def _spectrum(self) -> tuple[Tensor, Tensor]:
        return self._decomposed.of(self._concentration_matrix)

    @once_per_call
    def _normalizer(self) -> tuple[Tensor, Tensor]:
        """The log normaliser and its standard error, in float64."""
        values = eigenvalues(self._concentration_matrix.double(), *self._spectrum)
        return matrix_bingham_log_normalizer(values, self._weights.double(), self.normalizer_draws)
