"""What the examples share: their command line and where figures go."""

import argparse
from pathlib import Path

import matplotlib
import pyro

matplotlib.use("Agg")


def parse_arguments(description):
    """Read `--short` and `--out`, and seed the random streams."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--short", action="store_true", help="a few seconds' run, as in CI")
    parser.add_argument("--out", type=Path, default=Path("figures"), help="folder for the figure")
    pyro.set_rng_seed(0)
    return parser.parse_args()


def save_figure(figure, arguments, name):
    arguments.out.mkdir(parents=True, exist_ok=True)
    path = arguments.out / f"{name}.png"
    figure.savefig(path, dpi=110)
    print(f"Figure saved to {path}")
