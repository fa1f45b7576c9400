"""Time and peak memory of each row at ten times its size, and the time of large events.

Peak memory is the rise of the resident set during one call, as Linux records it.
"""

import argparse
import ctypes
import gc
import re
from functools import partial
from pathlib import Path

import torch

import torchrandvec as rv

from .laws import PARAMETERS, build
from .row import Setting
from .timing import load_rows, median_times, print_header, print_row


def resident_bytes(field):
    return 1024 * int(re.search(rf"{field}:\s*(\d+)", Path("/proc/self/status").read_text())[1])


def peak_and_output_bytes(call):
    gc.collect()
    ctypes.CDLL(None).malloc_trim(0)  # or the call would reuse free pages that are still resident
    Path("/proc/self/clear_refs").write_text("5")  # resets this process's recorded peak
    before = resident_bytes("VmRSS")
    output = call()
    return resident_bytes("VmHWM") - before, output.numel() * output.element_size()


def large_laws():
    """The class, dimension and parameters of laws with large events."""
    root = torch.randn(200, 200, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    dense = -root @ root.T / 16  # eigenvalues from 0 to about -50; a diagonal would be too easy
    return {
        "MatrixNormal, 200 x 200": (rv.MatrixNormal, 200, PARAMETERS[rv.MatrixNormal](200)),
        "VonMisesFisher, d 10,000": (
            rv.VonMisesFisher,
            10_000,
            PARAMETERS[rv.VonMisesFisher](10_000),
        ),
        "Bingham, d 200": (rv.Bingham, 200, (dense,)),
    }


def draw_and_score(cls, d, parameters):
    law = build(cls, d, parameters, validate=True)
    return law.log_prob(law.sample((100,)))


def main():
    parser = argparse.ArgumentParser(prog="python -m benchmarks.growth", description=__doc__)
    parser.add_argument("-k", default="", help="only rows whose name holds this")
    parser.add_argument("--repeats", type=int, default=5)
    arguments = parser.parse_args()
    torch.set_num_threads(2)
    torch.set_grad_enabled(False)
    print_header(
        "Work at ten times the size", "Time, times", "Output MB", "Peak MB", "Peak / output"
    )
    for row in load_rows(arguments.k):
        if not row.needs_grad:
            calls = {scale: row.work(Setting(scale=scale)).ours for scale in (1, 10)}
            times = median_times(calls, arguments.repeats)
            peak, output = peak_and_output_bytes(calls[10])
            sizes = (f"{each / 1e6:.1f}" for each in (output, peak))
            share = f"{peak / output:.1f}" if output > 1e5 else ""
            print_row(row.name, f"{times[10] / times[1]:.1f}", *sizes, share)
    print()
    print_header("100 draws and their densities", "ms")
    calls = {name: partial(draw_and_score, *law) for name, law in large_laws().items()}
    for name, seconds in median_times(calls, arguments.repeats).items():
        print_row(name, f"{1e3 * seconds:.0f}")


if __name__ == "__main__":
    main()
