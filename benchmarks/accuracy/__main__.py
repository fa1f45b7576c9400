"""Sweep the special functions and normalisers against mpmath, and print the worst errors."""

import argparse
import importlib
import pkgutil
from pathlib import Path

from ..timing import print_header, print_row

SWEEPS = [
    module.name
    for module in pkgutil.iter_modules([str(Path(__file__).parent)])
    if not module.name.startswith("_")
]


def main():
    parser = argparse.ArgumentParser(prog="python -m benchmarks.accuracy", description=__doc__)
    parser.add_argument("name", nargs="?", choices=SWEEPS, help="one sweep; all by default")
    chosen = parser.parse_args().name
    print_header("Quantity", "Range", "float64", "float32")
    for name in [chosen] if chosen else SWEEPS:
        above = None
        for quantity, span, *errors in importlib.import_module(f"{__package__}.{name}").sweep():
            print_row(quantity, "" if span == above else span, *errors)
            above = span


if __name__ == "__main__":
    main()
