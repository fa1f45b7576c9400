"""What a benchmark row is. Each module of `benchmarks.rows` holds a list `ROWS`."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch


@dataclass(frozen=True)
class Setting:
    """How one run builds our side. Peers run on the CPU, and in this dtype if they can."""

    dtype: torch.dtype = torch.float64
    device: str = "cpu"
    validate: bool = False
    scale: int = 1  # multiplies the number of draws

    def tensor(self, values):
        return torch.as_tensor(values, dtype=self.dtype, device=self.device)

    @property
    def like(self):
        return self.tensor(0.0)


@dataclass(frozen=True)
class Work:
    """The calls to time. Inputs are made beforehand; ours includes building the distribution."""

    ours: Callable[[], Any]
    peers: dict[str, Callable[[], Any]]
    # (our output, a peer's output), as arrays where they were tensors; raises if they disagree.
    check: Callable[[Any, Any], None]
    # For a sampler: draw the raw noise that it needs, and write an output of its size.
    floor: Callable[[], Any] | None = None


@dataclass(frozen=True)
class Row:
    name: str
    target: float  # the peer's time over ours
    work: Callable[[Setting], Work]
    needs_grad: bool = False

    @property
    def dtypes(self):
        """Widest first. A row whose name ends in float32 fixes that dtype itself."""
        return [torch.float32] if self.name.endswith("float32") else [torch.float64, torch.float32]


def same_values(ours, theirs):
    np.testing.assert_allclose(ours, np.reshape(theirs, ours.shape), rtol=1e-7, atol=1e-7)


def same_law(ours, theirs):
    """Compare means and neighbour products of a bounded transform, to six standard errors."""
    ours, theirs = (np.reshape(each, (len(ours), -1))[:, :200] for each in (ours, theirs))
    centre, spread = np.median(theirs, 0), np.median(np.abs(theirs - np.median(theirs, 0)), 0)

    def features(draws):
        bounded = np.tanh((draws - centre) / (2 * spread + 1e-12))
        return np.hstack([bounded, bounded**2, bounded * np.roll(bounded, 1, 1)])

    a, b = features(ours), features(theirs)
    error = np.sqrt((a.var(0) + b.var(0)) / len(a))
    assert np.all(np.abs(a.mean(0) - b.mean(0)) <= 6 * error + 1e-9), "the laws differ"
