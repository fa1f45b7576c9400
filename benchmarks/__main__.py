"""Time each row beside its peers, and print the peer's time over ours as a Markdown table."""

import argparse
import dataclasses
import os
import platform
import re
import time
from importlib import metadata
from pathlib import Path

import torch
from tqdm import tqdm

from .row import Setting
from .timing import load_rows, median_times, print_header, print_row

PACKAGES = [
    *("torch", "numpy", "scipy", "statsmodels", "pyvinecopulib", "power-spherical", "igraph"),
    *("jax", "numpyro", "tfp-nightly"),
]
FLOAT64_ONLY = ("scipy", "numpy", "statsmodels", "pyvinecopulib", "igraph")
QUIET = 0.01  # the share of CPU time that a shared host may take from a row
COLUMNS = ["Work", "Fastest peer", "float64", "ms", "float32", "ms", "Validation"]


def describe_machine(device):
    cpuinfo = Path("/proc/cpuinfo")
    lines = cpuinfo.read_text().splitlines() if cpuinfo.exists() else []
    names = [line.split(":")[1].strip() for line in lines if line.startswith("model name")]
    hardware = names[0] if names else platform.processor()
    if device != "cpu":
        hardware += f" with {torch.cuda.get_device_name(device)}"
    versions = ", ".join(f"{name} {metadata.version(name)}" for name in PACKAGES)
    return (
        f"{hardware}, {os.cpu_count()} cores, {torch.get_num_threads()} threads; "
        f"Python {platform.python_version()}, {versions}"
    )


def busy_and_stolen_ticks():
    """How long Linux has run programs, and how long a hypervisor has kept it from doing so."""
    stat = Path("/proc/stat")
    ticks = [int(each) for each in stat.read_text().split()[1:9]] if stat.exists() else [0] * 8
    return sum(ticks[:3]), ticks[7]


def as_array(result):
    return result.detach().cpu().numpy() if torch.is_tensor(result) else result


def has_one_dtype(peer):
    return any(word in FLOAT64_ONLY for word in re.findall("[a-z]+", peer.lower()))


def milliseconds(seconds):
    return f"{1e3 * seconds:.{0 if seconds > 0.1 else 1 if seconds > 0.01 else 2}f}"


def measure(row, setting, repeats, details):
    works = {dtype: row.work(dataclasses.replace(setting, dtype=dtype)) for dtype in row.dtypes}
    widest = works[row.dtypes[0]]
    for peer in widest.peers.values():
        widest.check(as_array(widest.ours()), as_array(peer()))
    calls, rivals = {}, {}
    for dtype, work in works.items():
        calls["ours", dtype] = work.ours
        rivals[dtype] = [(peer, None if has_one_dtype(peer) else dtype) for peer in work.peers]
        for key in rivals[dtype]:
            calls.setdefault(key, work.peers[key[0]])
    validated = dataclasses.replace(setting, dtype=torch.float32, validate=True)
    calls["validated"] = row.work(validated).ours
    if details and widest.floor:
        calls["floor"] = widest.floor
    times = median_times(calls, repeats)
    fastest = {dtype: min(keys, key=times.get) for dtype, keys in rivals.items()}
    cells = [row.name, "; ".join(dict.fromkeys(peer for peer, _ in fastest.values()))]
    for dtype in (torch.float64, torch.float32):
        if dtype in works:
            ratio = times[fastest[dtype]] / times["ours", dtype]
            digits = 0 if ratio > 20 else 1 if ratio > 3 else 2
            cells += [f"**{ratio:.{digits}f}x**", milliseconds(times["ours", dtype])]
        else:
            cells += ["", ""]
    cells.append(f"{times['validated'] / times['ours', torch.float32] - 1:+.0%}")
    if details:
        cells += [f"{row.target:g}x", milliseconds(times["floor"]) if "floor" in times else ""]
    return cells


def main():
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("-k", default="", help="only rows whose name holds this")
    parser.add_argument("--device", default="cpu")
    parser.add_argument("--threads", type=int, default=2)
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--details", action="store_true", help="add targets and floors")
    parser.add_argument("--patience", type=float, default=300, help="seconds to redo noisy rows")
    arguments = parser.parse_args()
    torch.set_num_threads(arguments.threads)
    torch.manual_seed(0)
    print(describe_machine(arguments.device), end="\n\n")
    rows, setting = load_rows(arguments.k), Setting(device=arguments.device)

    def attempt(row):
        """The share of CPU time that was stolen meanwhile, and the row's cells."""
        before = busy_and_stolen_ticks()
        with torch.set_grad_enabled(row.needs_grad):
            cells = measure(row, setting, arguments.repeats, arguments.details)
        busy, stolen = (now - then for now, then in zip(busy_and_stolen_ticks(), before))
        return stolen / max(1, busy + stolen), cells

    results = [attempt(row) for row in tqdm(rows, leave=False)]
    # Theft slows two threads that wait for each other far more than one. It alone, and never a
    # ratio, decides which attempt is kept.
    deadline = time.monotonic() + arguments.patience
    while time.monotonic() < deadline and any(share > QUIET for share, _ in results):
        worst = max(range(len(rows)), key=lambda i: results[i][0])
        results[worst] = min(results[worst], attempt(rows[worst]), key=lambda each: each[0])
    print_header(*COLUMNS, *["Target", "Floor ms"] * arguments.details)
    for _, cells in results:
        print_row(*cells)
    if stolen := max((share for share, _ in results), default=0):
        print(f"\nOther guests of this host took at most {stolen:.1%} of a row's CPU time.")


if __name__ == "__main__":
    main()
