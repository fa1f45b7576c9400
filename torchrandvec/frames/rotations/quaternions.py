"""Rotation matrices and unit quaternions, scalar first.

The rotation of `q` is linear in `q q'`. One table holds that map, and its transpose turns a matrix
`F` into the quadratic form `A` with `tr(F'R(q)) = q'Aq`.
"""

import numpy as np
import torch
from torch import Tensor

from ...core import constraints, linalg
from ...core.backend.tables import Table
from ...core.calls import public_call
from ...core.linalg.unit_vectors import outer_products
from ...core.parameters import TensorLike, as_tensors
from ...core.validation import require, require_finite, require_shape, require_that, validating


def _forms_of_entries() -> np.ndarray:
    """At `[i, j]`, the symmetric 4 x 4 matrix whose quadratic form is entry `(i, j)` of `R(q)`."""
    identity, forms = np.eye(3), np.zeros((3, 3, 4, 4))
    units = identity[:, None, :, None] * identity[:, None, :]
    forms[..., 0, 0] = identity
    forms[..., 0, 1:] = forms[..., 1:, 0] = np.cross(identity, identity[:, None])
    forms[..., 1:, 1:] = units + units.swapaxes(2, 3) - identity[..., None, None] * identity
    return forms


_FORMS = Table(_forms_of_entries().reshape(9, 16))
# `q q'` is the sum of these rows, weighted by 1 and the entries of `R(q)`.
_PARTS = Table(np.vstack([np.eye(4).flatten(), _forms_of_entries().reshape(9, 16)]) / 4)
_HALF_FIRST_ROWS = Table(_forms_of_entries()[:, :, 0].reshape(3, 12) / 2)


@public_call
def quaternion_to_matrix(q: TensorLike, *, validate_args: bool | None = None) -> Tensor:
    """The rotation matrices, `(..., 3, 3)`, of quaternions `(w, x, y, z)` of shape `(..., 4)`.

    `q` need not have length 1: all of its multiples but 0 are one rotation. The matrix acts on
    column vectors.

    Example:
        >>> rv.quaternion_to_matrix([1.0, 0.0, 0.0, 1.0])  # a quarter turn about z
        tensor([[ 0., -1.,  0.],
                [ 1.,  0.,  0.],
                [ 0.,  0.,  1.]])
    """
    (q,) = as_tensors(q=q)
    require_shape("q", q, 4)
    largest = q.detach().abs().amax(-1, keepdim=True)
    if validating(validate_args):
        require_finite("q", q)
        require_that("q", q, largest[..., 0] > 0, "a non-zero quaternion")
    scaled = q.double() / largest  # so that no square overflows or underflows
    return (rotation_of(scaled) / scaled.square().sum(-1)[..., None, None]).to(q.dtype)


@public_call
def matrix_to_quaternion(rotation: TensorLike, *, validate_args: bool | None = None) -> Tensor:
    """The unit quaternions `(w, x, y, z)` with `w >= 0` of rotation matrices, `(..., 3, 3)`.

    Values and gradients are accurate at every rotation, half turns included. For a matrix that was
    rounded, the result is that of the nearest rotation.

    Example:
        >>> rv.matrix_to_quaternion(torch.diag(torch.tensor([-1.0, 1.0, -1.0])))
        tensor([0., 0., 1., 0.])
    """
    (rotation,) = as_tensors(rotation=rotation)
    require_shape("rotation", rotation, 3, 3)
    if validating(validate_args):
        require("rotation", rotation, constraints.special_orthogonal)
    return quaternion_of(rotation).to(rotation.dtype)


def rotation_of(q: Tensor) -> Tensor:
    """The float64 rotation of a unit quaternion."""
    return mean_rotation(outer_products(q.double()).unflatten(-1, (4, 4)))


def quaternion_of(rotation: Tensor) -> Tensor:
    """The float64 quaternion of a rotation."""
    form = quadratic_form(rotation)
    outer = form + linalg.identity_like(form)  # 4 q q', whose longest row has length at least 2
    longest = linalg.diagonal(outer).argmax(-1)[..., None, None]
    row = outer.gather(-2, longest.expand(*outer.shape[:-2], 1, 4))
    q = (row * outer).sum(-1)  # the nearest rotation is the top eigenvector: one power step
    q = q / torch.linalg.vector_norm(q, dim=-1, keepdim=True)
    return torch.where(q[..., :1] < 0, -q, q)


def mean_rotation(second_moment: Tensor) -> Tensor:
    """The mean of `R(q)`, given the float64 mean of `q q'`."""
    return (second_moment.flatten(-2) @ _FORMS.like(second_moment).mT).unflatten(-1, (3, 3))


def quadratic_form(matrix: Tensor) -> Tensor:
    """The float64 `A`, symmetric and of trace 0, with `q'Aq = tr(matrix' R(q))`."""
    entries = matrix.double().flatten(-2)
    return (entries @ _FORMS.like(entries)).unflatten(-1, (4, 4))


def matrix_of_form(form: Tensor) -> Tensor:
    """The inverse of `quadratic_form`, which ignores any multiple of the identity in `form`."""
    return mean_rotation(form) / 4


def form_at(form: Tensor, rotation: Tensor) -> Tensor:
    """`q' form q` for the rotation's quaternion, in float64. Batch axes broadcast, as a product.

    It is taken as `tr(P form P)`, where `P = q q'` is affine in the rotation. Where `form q` is
    small, that does not magnify the rotation's rounding, as the linear `tr(form P)` would.
    """
    entries = torch.nn.functional.pad(rotation.flatten(-2), (1, 0), value=1.0).double()
    parts = _PARTS.like(entries)
    if form.dim() == 2:  # with one form, it is cheaper to multiply the constant factors first
        lifted = (parts.view(10, 4, 4) @ form).flatten(1) @ parts.mT
        return torch.einsum("...i,...i->...", entries @ lifted, entries)
    outer = (entries @ parts).unflatten(-1, (4, 4))
    return torch.einsum("...ij,...ij->...", outer @ outer, form)


def relative_turn(start: Tensor, end: Tensor) -> Tensor:
    """`(cos w + 1/2, sin w * axis)` of the rotation `start' end`, in float64.

    It is linear in `end`, so many rotations against many others are one matrix product.
    """
    start = start.double()
    readers = (start @ _HALF_FIRST_ROWS.like(start)).reshape(*start.shape[:-2], 9, 4)
    return torch.einsum("...i,...ik->...k", end.double().flatten(-2), readers)
