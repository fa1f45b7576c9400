"""Time the main distributions across sizes, to show that no change of path leaves a cliff.

Each cell is nanoseconds for each number of a draw, as "draws / density". A call holds about 2^18
numbers. The last table gives the largest rise in time when a call grows by half, and its largest
fall, over calls of 2^8 to 2^21 numbers.
"""

import argparse
import itertools

import torch

from .laws import PARAMETERS, build
from .timing import best_times, print_header, print_row

DIMS = (2, 3, 4, 8, 9, 16, 32, 48, 49, 64)
SETTINGS = {
    "float64": (torch.float64, 1),
    "float32": (torch.float32, 1),
    "float64, 8 sets of parameters": (torch.float64, 8),
    "float64, parameters for each draw": (torch.float64, None),
}


def calls(cls, d, numbers, dtype=torch.float64, sets=1):
    """Building and drawing, building and scoring, and the size of their draws.

    The draws share so many `sets` of parameters; with None, each has its own.
    """
    parameters = [each.to(dtype) for each in PARAMETERS[cls](d)]
    count = max(1, numbers // build(cls, d, parameters).event_shape.numel())
    sets = sets or count
    if sets > 1:
        parameters = [each.expand(sets, *each.shape).clone() for each in parameters]

    def draw():
        return build(cls, d, parameters).sample(() if sets == count else (count // sets,))

    x = draw()
    return draw, lambda: build(cls, d, parameters).log_prob(x), x.numel()


def across_dimensions(cls, dtype, sets):
    for d in DIMS:
        *functions, size = calls(cls, d, 1 << 18, dtype, sets)
        yield " / ".join(f"{1e9 * each / size:.0f}" for each in best_times(functions, 2))


def across_counts(cls):
    sizes = [round(256 * 1.5**k) for k in range(23)]
    for functions in list(zip(*(calls(cls, 3, size) for size in sizes)))[:2]:
        steps = [after / before for before, after in itertools.pairwise(best_times(functions, 5))]
        yield from (f"{max(steps):.1f}x", f"{1 / min(*steps, 1):.1f}x")


def main():
    parser = argparse.ArgumentParser(prog="python -m benchmarks.neighbours", description=__doc__)
    parser.add_argument("-k", default="", help="only classes whose name holds this")
    keyword = parser.parse_args().k.lower()
    classes = [cls for cls in PARAMETERS if keyword in cls.__name__.lower()]
    torch.set_num_threads(2)
    for name, setting in SETTINGS.items():
        print_header(name, *(f"d = {d}" for d in DIMS))
        for cls in classes:
            print_row(cls.__name__, *across_dimensions(cls, *setting))
        print()
    print_header("d = 3", "Draws: rise", "fall", "Density: rise", "fall")
    for cls in classes:
        print_row(cls.__name__, *across_counts(cls))


if __name__ == "__main__":
    main()
