"""A costly tensor that is computed only if it is asked for."""

from collections.abc import Callable

import torch
from torch import Tensor

from .device import is_traced


class Deferred:
    """Calls `compute` on first use. A result is reused only where no gradient is lost by that."""

    def __init__(self, compute: Callable[[], Tensor]) -> None:
        self._compute = compute
        self._kept: tuple[Tensor, bool] | None = None

    def get(self) -> Tensor:
        if is_traced():
            return self._compute()
        recording = torch.is_grad_enabled()
        if self._kept is not None:
            result, is_constant = self._kept
            if is_constant or not recording:
                return result
        result = self._compute()
        self._kept = result.detach(), recording and not result.requires_grad
        return result
