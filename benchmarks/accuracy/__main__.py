"""Sweep the special functions and normalisers against mpmath, and print the worst errors."""

import argparse
import contextlib
import importlib
import pkgutil
from pathlib import Path

from torchrandvec.core.backend.device import accelerator_path

from ..timing import print_header, print_row

SWEEPS = [
    module.name
    for module in pkgutil.iter_modules([str(Path(__file__).parent)])
    if not module.name.startswith("_")
]


def print_sweep(name):
    above = None
    for quantity, span, *errors in importlib.import_module(f"{__package__}.{name}").sweep():
        print_row(quantity, "" if span == above else span, *errors)
        above = span


def main():
    parser = argparse.ArgumentParser(prog="python -m benchmarks.accuracy", description=__doc__)
    parser.add_argument("name", nargs="?", choices=SWEEPS, help="one sweep; all by default")
    parser.add_argument("--device-path", action="store_true", help="run a GPU's code on the CPU")
    arguments = parser.parse_args()
    print_header("Quantity", "Range", "float64", "float32")
    with accelerator_path() if arguments.device_path else contextlib.nullcontext():
        for name in [arguments.name] if arguments.name else SWEEPS:
            print_sweep(name)


if __name__ == "__main__":
    main()
