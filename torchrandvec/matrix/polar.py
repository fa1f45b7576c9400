"""The polar decomposition."""

from torch import Tensor

from ..core import linalg
from ..core.calls import public_call
from ..core.linalg.polar import polar_frame
from ..core.parameters import TensorLike, as_tensors
from ..core.validation import require_finite, require_shape, validating


@public_call
def polar(matrix: TensorLike, *, validate_args: bool | None = None) -> tuple[Tensor, Tensor]:
    """Split `X = Q P` into the nearest frame `Q` and the symmetric root `P` of `X'X`.

    At full rank both have derivatives of every order, at repeated singular values too. At lower
    rank `Q` is one of many and has no derivative.

    Args:
        matrix: `X`, of shape `(..., n, k)`.

    Returns:
        `Q`, of shape `(..., n, k)`, with orthonormal columns (rows, if `n < k`), and the positive
        semidefinite `P`, of shape `(..., k, k)`.

    Example:
        >>> frame, root = rv.polar([[3.0, -4.0], [4.0, 3.0]])
        >>> frame
        tensor([[ 0.6000, -0.8000],
                [ 0.8000,  0.6000]])
        >>> torch.allclose(root, 5 * torch.eye(2), atol=1e-5)
        True
    """
    (matrix,) = as_tensors(matrix=matrix)
    require_shape("matrix", matrix, "n", "k")
    if validating(validate_args):
        require_finite("matrix", matrix)
    wide = matrix.shape[-2] < matrix.shape[-1]
    frame = polar_frame(matrix.mT).mT if wide else polar_frame(matrix)
    return frame, linalg.symmetrize(linalg.exact_matmul(frame.mT, matrix))
