"""The files in `stored/`, which are only ever added.

| File | Holds |
|---|---|
| `specimens-*.pkl.xz` | by name: an object's own pickle, and the readings taken from it |
| `laws-001.pkl` | a list of (case name, law, values, moments and log density) |
| `objects-001.pkl` | statistics and a Gaussian process |
| `parameters-*.pt`, `values-*.pt` | a Pyro parameter store, and its constrained values |
| `rayleigh.txt` | the program by which the first release taught how to write a distribution |

The objects of the two older pickles have readings among the specimens, with None for a pickle.
"""

import functools
import lzma
import pickle
from pathlib import Path

import torch

from tests.compatibility.readings import Readings

STORED = Path(__file__).with_name("stored")


def next_path(stem, suffix):
    return STORED / f"{stem}-{len(list(STORED.glob(f'{stem}-*{suffix}'))) + 1:03}{suffix}"


def first_laws():
    return pickle.loads((STORED / "laws-001.pkl").read_bytes())


def first_objects():
    """What the two older pickles hold, by name, with a value to try each on."""
    stats, process = pickle.loads((STORED / "objects-001.pkl").read_bytes())
    return {f"law/{name}": (law, x) for name, law, x, _ in first_laws()} | {
        "statistics/first": (stats, None),
        "process/first": (process, torch.tensor([0.2, 0.7], dtype=torch.float64)),
    }


@functools.cache
def entries():
    """(pickle or None, readings) by name. Reading these runs none of the library's code."""
    return {
        name: (pickled, Readings(inputs, values))
        for path in sorted(STORED.glob("specimens-*.pkl.xz"))
        for name, (pickled, inputs, values) in pickle.loads(
            lzma.decompress(path.read_bytes())
        ).items()
    }


def add(new_entries):
    plain = {name: (pickled, *readings) for name, (pickled, readings) in new_entries.items()}
    next_path("specimens", ".pkl.xz").write_bytes(lzma.compress(pickle.dumps(plain, protocol=4)))
    entries.cache_clear()


def parameter_stores():
    """The path of each parameter store, with the values that it must give."""
    return [
        (path, torch.load(path.with_name(path.name.replace("parameters", "values"))))
        for path in sorted(STORED.glob("parameters-*.pt"))
    ]


def parameter_names():
    return {name for _, values in parameter_stores() for name in values}
