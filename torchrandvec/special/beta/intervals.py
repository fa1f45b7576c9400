"""Finding the interval that holds each point, where every pair of shapes has its own intervals."""

from functools import cached_property

import torch
from torch import Tensor

from ...core.backend.device import on_host
from ..branches import overwrite

_SPAN = 1500.0  # wider than the range of `asinh` in float64, which bounds the points
_BUCKETS, _BUCKET_WIDTH = 4096, 2.0**-9


class Intervals:
    """Rising left ends of shape `(pairs, count)`, numbered through all pairs."""

    def __init__(self, starts: Tensor) -> None:
        self._count = starts.shape[1]
        self._pair = torch.arange(len(starts), dtype=torch.int32, device=starts.device)[:, None]
        # Lifted apart, the ends of all pairs form one sorted sequence.
        lifted = torch.add(starts.nan_to_num(0.0), self._pair, alpha=_SPAN)
        self._breaks = lifted.view(-1)[1:]

    def locate(self, x: Tensor) -> Tensor:
        """The interval of each point, from a row of points for each pair."""
        if not on_host(x) or x.numel() < 2 * _BUCKETS * self._pair.numel():
            return self._search(x, self._pair)
        # A CPU searches at 30 ns a point. Most points lie in a bucket that no end divides.
        bucket = (x / _BUCKET_WIDTH).add_(_BUCKETS / 2).nan_to_num_(0.0).clamp_(0, _BUCKETS - 1)
        index = pick(self._by_bucket, bucket.int().add_(self._pair * _BUCKETS))
        return overwrite(index, index < 0, self._search, x, self._pair)

    def _search(self, x: Tensor, pair: Tensor) -> Tensor:
        lifted = torch.add(x, pair, alpha=_SPAN).contiguous()
        return torch.searchsorted(self._breaks, lifted, out_int32=True).clamp_min_(
            pair * self._count
        )

    @cached_property
    def _by_bucket(self) -> Tensor:
        """The interval of each bucket, or -1 if it has several or is one of the outer two."""
        ends = torch.arange(_BUCKETS + 1, dtype=torch.float64, device=self._pair.device)
        index = self._search((ends - _BUCKETS / 2) * _BUCKET_WIDTH, self._pair)
        table = torch.where(index[:, :-1] == index[:, 1:], index[:, 1:], -1)
        table[:, :: _BUCKETS - 1] = -1
        return table.view(-1)


def pick(table: Tensor, index: Tensor) -> Tensor:
    """`table[index]` for a vector, by the operation that takes 32-bit indices as they are."""
    return table.index_select(0, index.reshape(-1)).view(index.shape)
