"""Count what each distribution asks of a device, and print it as a Markdown table."""

import argparse
from typing import NamedTuple

import torch
from torch.distributions import Beta, Gamma, StudentT

import torchrandvec as rv
from tests.support.tf32 import TF32
from torchrandvec.core.backend.device import accelerator_path

from .costs import measure
from .timing import print_header, print_row

DRAWS, SETS = 100_000, 256


class Cost(NamedTuple):
    """Traffic and peak are multiples of the bytes of the draws."""

    operations: int
    waits: int
    traffic: float
    peak: float


def families(dim, batch):
    """Each name with a builder of `(validate_args, *parameters)`, and float32 parameters."""
    generator = torch.Generator().manual_seed(0)
    root = torch.randn(*batch, dim, 2 * dim, generator=generator)
    covariance = root @ root.mT / (2 * dim) + torch.eye(dim) / 2
    covariance = (covariance + covariance.mT) / 2
    scale = covariance.diagonal(0, -2, -1).rsqrt()
    correlation = covariance * (scale[..., :, None] * scale[..., None, :])
    loc = torch.nn.functional.normalize(torch.randn(*batch, dim, generator=generator), dim=-1)

    def near(value, *shape):
        return value * (1 + 0.1 * torch.rand((*batch, *shape), generator=generator))

    def plain(cls, *parameters, **options):
        return lambda check, *values: cls(*values, **options, validate_args=check), parameters

    def joint(cls, *parameters):
        def build(check, matrix, *values):
            copula = rv.GaussianCopula(matrix, validate_args=check)
            return rv.CopulaDistribution(copula, cls(*values, validate_args=False), check)

        return build, (correlation, *(near(each, dim) for each in parameters))

    return {
        "MatrixNormal": plain(rv.MatrixNormal, near(1, dim, dim), covariance, covariance.clone()),
        "InverseWishart": plain(rv.InverseWishart, near(dim + 4), covariance),
        "NormalInverseWishart": plain(
            rv.NormalInverseWishart, loc, near(2), near(dim + 4), covariance
        ),
        "VonMisesFisher": plain(rv.VonMisesFisher, loc, near(10)),
        "Bingham": plain(rv.Bingham, -5 * covariance),
        "GaussianCopula": plain(rv.GaussianCopula, correlation),
        "ClaytonCopula": plain(rv.ClaytonCopula, near(2), dim=dim),
        "TCopula": plain(rv.TCopula, near(4.5), correlation),
        "Gaussian copula, t marginals": joint(StudentT, 4.5, 1, 1),
        "Gaussian copula, gamma marginals": joint(Gamma, 2.5, 1),
        "Gaussian copula, beta marginals": joint(Beta, 2.5, 4),
    }


def cost_of(call, size):
    meter = measure(call)
    return Cost(meter.ops.total(), meter.waits.total(), meter.bytes / size, meter.peak / size)


def bulk_costs(name, dim=5, validate_args=False):
    """Of many draws from one set of parameters, and of their density."""
    build, parameters = families(dim, ())[name]
    law = build(validate_args, *parameters)
    x = law.sample((DRAWS,))
    return cost_of(lambda: law.sample((DRAWS,)), x.nbytes), cost_of(
        lambda: law.log_prob(x), x.nbytes
    )


def step_cost(name, dim=5, validate_args=False):
    """Of building a batch of distributions, drawing, scoring and the backward pass."""
    build, parameters = families(dim, (SETS,))[name]
    leaves = [each.clone().requires_grad_() for each in parameters]

    def step():
        law = build(validate_args, *leaves)
        torch.autograd.grad(law.log_prob(law.rsample()).sum(), leaves)

    return cost_of(step, build(False, *parameters).sample().nbytes)


def tf32_error(name, dim=5):
    """The largest change in the log density of 10,000 draws when products keep ten bits."""
    build, parameters = families(dim, ())[name]
    x = build(False, *parameters).sample((10_000,))
    with accelerator_path():
        exact = build(False, *parameters).log_prob(x)
        with TF32():
            return (build(False, *parameters).log_prob(x) - exact).abs().max().item()


def main():
    parser = argparse.ArgumentParser(prog="python -m benchmarks.device_costs", description=__doc__)
    parser.add_argument("--dim", type=int, default=5)
    dim = parser.parse_args().dim
    torch.manual_seed(0)
    kinds = ("Operations", "Traffic", "Peak")
    print_header("Distribution", *kinds, "Waits", "TF32 error")
    for name in families(dim, ()):
        costs = (*bulk_costs(name, dim), step := step_cost(name, dim))
        print_row(
            name,
            "; ".join(str(each.operations) for each in costs),
            "; ".join(f"{each.traffic:.0f}" for each in costs[:2]),
            "; ".join(f"{each.peak:.0f}" for each in costs),
            f"{step.waits}; {step_cost(name, dim, True).waits}",
            f"{tf32_error(name, dim):.0e}",
        )


if __name__ == "__main__":
    main()
