"""The family for rotations of space."""

from torch import Tensor

from ...frames import MatrixFisher, matrix_to_quaternion
from ...frames.rotations.quaternions import matrix_of_form, rotation_of
from .directions import BinghamFamily


class MatrixFisherFamily(BinghamFamily):
    """A matrix Fisher law is a Bingham law of the rotation's quaternion."""

    event_dim = 2

    @classmethod
    def around(cls, value: Tensor, spread: float) -> "MatrixFisherFamily":
        # A quaternion turns by half of its rotation's angle.
        return super().around(matrix_to_quaternion(value), spread / 2)

    def distribution(self) -> MatrixFisher:
        return MatrixFisher(matrix_of_form(self._matrix).to(self.axes.dtype))

    def value_at(self, *coordinates: Tensor) -> Tensor:
        return rotation_of(super().value_at(*coordinates)).to(self.axes.dtype)
