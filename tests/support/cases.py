"""How a family describes its distributions to the shared suites.

Each `tests/<family>/cases*.py` holds a list `CASES`. The contract, gradient, device, Pyro and
property suites run on all of them, and fail if a public distribution has none.
"""

import contextlib
import importlib
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import pytest
import torch
from torch.distributions import constraints, kl_divergence, transform_to


@dataclass(frozen=True)
class Free:
    """A continuous parameter, with a typical value that has no batch axes."""

    value: Any
    # Its domain. `event_dim` must count all of the value's axes.
    constraint: constraints.Constraint = constraints.real
    # The documented range: property tests pass `offset + s * value / max|value|` with `s`
    # log-uniform in `span`, or in float32 in `span32` if that is given.
    span: tuple[float, float] | None = None
    span32: tuple[float, float] | None = None
    offset: float = 0.0

    def tensor(self):
        return torch.as_tensor(self.value, dtype=torch.float64).clone()

    def moved(self, size, batch_shape=(), seed=0):
        """Valid values near the typical one, `size` away in unconstrained coordinates."""
        transform = transform_to(self.constraint)
        centre = transform.inv(self.tensor())
        generator = torch.Generator().manual_seed(seed)
        step = torch.randn(*batch_shape, *centre.shape, 1, generator=generator, dtype=centre.dtype)
        return transform(centre + size * step[..., 0])


@dataclass(frozen=True)
class Case:
    """One way to build a public distribution."""

    cls: type
    # Size d -> the continuous parameters by name; each may be given batch axes.
    parameters: Callable[[int], dict[str, Free]] = lambda d: {}
    # (d, like, validate_args, **parameters) -> distribution, where the tensor `like` has the dtype
    # and device to use. The default is `cls(**parameters, validate_args=validate_args)`.
    build: Callable[..., Any] | None = None
    # The first size is used everywhere; the property tests use all. Include the smallest.
    sizes: tuple[int, ...] = (4, 2, 1)
    variant: str = ""
    # Whether the sampler loops until acceptance, and so may wait for the device.
    rejection: bool = False
    # Parameters that move the edge of the support, where the score identities do not hold.
    moves_support: tuple[str, ...] = ()
    # Draws for the statistical checks. Lower it only where a draw is very costly.
    draws: int = 100_000
    # What does not apply, with the reason. Keys: "log_prob" (it raises NotImplementedError),
    # "second_derivative" (likewise), "latent" (no gradient-based inference over this site),
    # "raw_inputs" (`build` hands its parameters to a stock class, which takes only tensors),
    # "one_graph" (`torch.compile` breaks the graph), "trace" (the JIT tracer is refused),
    # "numbers" (built from lists, it still has a device), "infer_shapes" (values decide them).
    lacks: dict[str, str] = field(default_factory=dict)

    @property
    def name(self):
        return self.cls.__name__ + (f"-{self.variant}" if self.variant else "")

    @property
    def free(self):
        return self.parameters(self.sizes[0])

    def values(self, dtype=torch.float64, device="cpu", batch_shape=(), requires_grad=False):
        """Typical parameters; with a `batch_shape`, different ones for each member."""
        return {
            name: (free.moved(0.2, batch_shape, seed) if batch_shape else free.tensor())
            .to(device, dtype)
            .requires_grad_(requires_grad)
            for seed, (name, free) in enumerate(self.free.items())
        }

    def make(self, values=None, dtype=torch.float64, device="cpu", validate_args=None, size=None):
        values = self.values(dtype, device) if values is None else values
        if self.build is None:
            return self.cls(**values, validate_args=validate_args)
        like = torch.zeros((), dtype=dtype, device=device)
        return self.build(self.sizes[0] if size is None else size, like, validate_args, **values)


def covariance(d, seed=0):
    """A well-conditioned float64 covariance matrix that is far from diagonal."""
    generator = torch.Generator().manual_seed(seed)
    root = torch.randn(d, d + 2, generator=generator, dtype=torch.float64)
    matrix = root @ root.T / (d + 2) + 0.5 * torch.eye(d, dtype=torch.float64)
    return (matrix + matrix.T) / 2


def correlation(d, seed=0):
    matrix = covariance(d, seed)
    scale = matrix.diagonal().rsqrt()
    return (matrix * torch.outer(scale, scale)).fill_diagonal_(1)


def placed(like, validate_args):
    return {"dtype": like.dtype, "device": like.device, "validate_args": validate_args}


def all_cases():
    tests = Path(__file__).parents[1]
    cases = []
    for path in sorted(tests.glob("*/cases*.py")):
        if path.parent.name != "support":
            cases += importlib.import_module(f"tests.{path.parent.name}.{path.stem}").CASES
    return cases


def for_cases(keep=lambda case: True):
    """Parametrise a test's `case` argument over the cases that `keep` accepts."""
    return pytest.mark.parametrize("case", filter_cases(keep), ids=lambda case: case.name)


def filter_cases(keep):
    return [case for case in all_cases() if keep(case)]


def has_density(case):
    return "log_prob" not in case.lacks


def has_parameters(case):
    return bool(case.free)


def seeded(seed=0, device="cpu"):
    return torch.Generator(device).manual_seed(seed)


def draw(law, sample_shape=(), **options):
    """`rsample` where the law has it."""
    return (law.rsample if law.has_rsample else law.sample)(sample_shape, **options)


def far_values(case, batch_shape=(), requires_grad=False):
    """Valid parameters well away from the typical ones, each in its own direction."""
    values = {
        name: free.moved(0.7, batch_shape, 11 + seed)
        for seed, (name, free) in enumerate(case.free.items())
    }
    return {name: each.requires_grad_(requires_grad) for name, each in values.items()}


def divergence(p, q):
    """The KL by name, if it has a closed form."""
    with contextlib.suppress(NotImplementedError):
        return {"KL": kl_divergence(p, q)}
    return {}


def closed_forms(law):
    """The moments and entropy that the law provides, by name."""
    found = {}
    for name in ("mean", "variance", "mode", "entropy"):
        with contextlib.suppress(NotImplementedError):
            found[name] = law.entropy() if name == "entropy" else getattr(law, name)
    return found
