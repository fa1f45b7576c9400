"""How many terms, nodes and steps each precision takes. Nothing depends on the values."""

from typing import NamedTuple

import torch

from ...core.backend.tables import Table, gauss_legendre


class Effort(NamedTuple):
    """Sizes at which what is left out lies below the rounding of `dtype`."""

    dtype: torch.dtype
    orders: Table  # 1, 2, ... for the power series, whose terms fall like 2^-n
    rule: tuple[Table, Table]  # for a whole tail
    cutoff: float  # an integrand is dropped once it has fallen by exp(-cutoff)
    refinements: int  # of the point at which that happens
    steps: int  # of the solver


EFFORTS = {
    torch.float32: Effort(torch.float32, Table(range(1, 33)), gauss_legendre(20), 22.0, 1, 3),
    torch.float64: Effort(torch.float64, Table(range(1, 65)), gauss_legendre(32), 38.0, 2, 5),
}
