"""What the examples share: their command line and their figures."""

import argparse
from pathlib import Path

import matplotlib
import pyro
import torch

matplotlib.use("Agg")


def parse_arguments(description):
    """Read `--short` and `--out`, and seed the random streams."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--short", action="store_true", help="a few seconds' run, as in CI")
    parser.add_argument("--out", type=Path, default=Path("figures"), help="folder for the figure")
    pyro.set_rng_seed(0)
    return parser.parse_args()


def draw_ellipses(axes, means, covariances, color):
    """The contour at two standard deviations of each of a batch of Gaussians in the plane."""
    angles = torch.linspace(0, 2 * torch.pi, 100, dtype=means.dtype)
    circle = 2 * torch.stack([angles.cos(), angles.sin()])
    x, y = (means[..., None] + torch.linalg.cholesky(covariances) @ circle).permute(1, 2, 0)
    axes.plot(x, y, color=color, alpha=0.2, linewidth=0.8)


def save_figure(figure, arguments, name):
    arguments.out.mkdir(parents=True, exist_ok=True)
    path = arguments.out / f"{name}.png"
    figure.savefig(path, dpi=110)
    print(f"Figure saved to {path}")
