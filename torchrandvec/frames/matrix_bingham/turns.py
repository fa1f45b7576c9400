"""The Gibbs updates that turn two columns, or two rows, within their plane."""

import torch
from torch import Tensor

from ...core.backend.tables import kept_per_size
from ...core.noise.von_mises import HalfAngles


class Turns:
    """Turns every pair of columns of matrices with the kernel `exp(sum a_j b_i Y_ij^2)`.

    With columns `p` and `q` as the complex vector `z`, a turn by `t` has the log density
    `Re(S exp(-2it))`, where `S = (a_p - a_q) / 2 sum b_i z_i^2`.
    """

    def __init__(self, a: Tensor, b: Tensor) -> None:
        size = a.shape[-1]
        orders, self._moves, self._counts = _rounds(size, a)
        paired = a[..., orders]
        gaps = (paired[..., ::2] - paired[..., 1::2]).to(torch.complex128)[..., None, :, :]
        self._gaps = [each.narrow(-1, 0, n) for each, n in zip(gaps.unbind(-2), self._counts)]
        self._weights = b.to(torch.complex128)[..., None, :]
        self._one = a.new_ones(())
        self.pairs = size * (size - 1) // 2

    def turn(self, matrix: Tensor, angles: HalfAngles) -> Tensor:
        for move, count, gaps in zip(self._moves, self._counts, self._gaps):
            matrix = matrix.index_select(-1, move)
            z = matrix.view(torch.complex128).narrow(-1, 0, count)
            pull = self._weights.matmul(z * z).mul_(gaps)
            angle = angles.take(pull.abs()).sub_(pull.angle(), alpha=0.5)
            z.mul_(torch.polar(self._one, angle))
        return matrix.index_select(-1, self._moves[-1])


@kept_per_size
def _rounds(
    size: int, _: torch.dtype, device: torch.device
) -> tuple[Tensor, list[Tensor], list[int]]:
    """Pairs with one sum of indices are disjoint, and turn together in a round.

    Returns:
        Each round's order of the columns, with its pairs side by side and then the idle columns,
        padded to an even length; the indices that lead from each order to the next, and from the
        last one home; and each round's number of pairs.
    """
    orders, moves, counts, before = [], [], [], list(range(size))
    for total in range(size):
        partners = [(i, (total - i) % size) for i in range(size)]
        paired = [each for pair in partners if pair[0] < pair[1] for each in pair]
        if paired:
            orders.append(paired + [i for i, j in partners if i == j] * (1 + size % 2))
            counts.append(len(paired) // 2)
    for order in [*orders, list(range(size))]:
        places = {column: place for place, column in enumerate(before)}
        moves.append([places[column] for column in order])
        before = order
    onward, home = (torch.tensor(each, device=device) for each in (moves[:-1], moves[-1]))
    return torch.tensor(orders, device=device), [*onward.unbind(), home], counts
