"""Finding the rows, timing calls and printing tables."""

import importlib
import pkgutil
import statistics
import time

import torch

from . import rows


def load_rows(keyword=""):
    found = []
    for module in pkgutil.iter_modules(rows.__path__):
        found += importlib.import_module(f"{rows.__name__}.{module.name}").ROWS
    return [row for row in found if keyword.lower() in row.name.lower()]


def time_once(call):
    start = time.perf_counter()
    call()
    if torch.cuda.is_initialized():
        torch.cuda.synchronize()
    return time.perf_counter() - start


def median_times(calls, repeats, warm_up=0.3, turn=0.08):
    """Median seconds of each named call, over interleaved turns.

    In each turn a call first repeats untimed for `warm_up` seconds. That long, the threads of the
    library before it may still spin, and a hypervisor may keep a core that was idle waiting.
    """
    for call in calls.values():
        call()
    times = {name: [] for name in calls}
    for _ in range(repeats):
        for name, call in calls.items():
            early = _repeat_for(call, warm_up)
            samples = early if early[0] > 3 * warm_up else _repeat_for(call, turn)
            times[name].append(statistics.median(samples))
    return {name: statistics.median(values) for name, values in times.items()}


def _repeat_for(call, seconds):
    samples = [time_once(call)]
    while sum(samples) < seconds:
        samples.append(time_once(call))
    return samples


def best_times(functions, repeats):
    """The least time of each, over interleaved repeats, for differences that noise would hide."""
    rounds = [[min(time_once(each), time_once(each)) for each in functions] for _ in range(repeats)]
    return [min(times) for times in zip(*rounds)]


def print_row(*cells):
    print("|", " | ".join(cells), "|", flush=True)


def print_header(*names):
    print_row(*names)
    print("|---" * len(names) + "|")
