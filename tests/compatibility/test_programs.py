"""Programs keep working."""

import runpy
import subprocess
import sys
from pathlib import Path

import pytest
import torch
from torch.testing import assert_close

import torchrandvec as rv
from tests.compatibility import archive, interface

# An import sets an attribute on the parent, so every attribute is read before any import.
BOTH_ROUTES = """
import importlib, operator, sys
import torchrandvec

modules = {name: operator.attrgetter(name)(torchrandvec) for name in sys.argv[1:]}
for name, module in modules.items():
    assert importlib.import_module(f"torchrandvec.{name}") is module, name
"""


def test_no_pinned_name_or_signature_is_broken():
    assert interface.breaks(interface.pinned(), interface.current()) == []


def test_the_whole_interface_is_recorded():
    assert interface.current() == interface.pinned(), "run python -m tests.compatibility.record"


def test_pinned_modules_are_reached_by_attribute_and_by_import():
    names = [key.split()[1] for key in interface.pinned() if key.startswith("import ")]
    command = [sys.executable, "-c", BOTH_ROUTES, *names]
    result = subprocess.run(
        command, cwd=Path(rv.__file__).parents[1], capture_output=True, text=True
    )
    assert result.returncode == 0, result.stderr


def test_the_first_guide_to_writing_a_distribution_runs_unchanged():
    law = runpy.run_path(str(archive.STORED / "rayleigh.txt"))["law"]
    same = torch.distributions.Weibull(2**0.5 * torch.tensor([1.0, 2.0]), 2.0)
    x = law.sample((4000,))
    assert_close(law.scale, torch.tensor([1.0, 2.0]).expand(3, 2))
    assert_close(law.log_prob(x), same.log_prob(x))
    assert_close(x.mean((0, 1)), same.mean, rtol=0.02, atol=0)


@pytest.mark.parametrize(
    ("changed", "broken"),
    [
        (lambda a, b=1, c=2, *, d=3: None, False),
        (lambda a, c=2, b=1: None, True),
        (lambda a, b=2: None, True),
        (lambda a, b=1, *, d: None, True),
        (lambda x, b=1: None, True),
    ],
)
def test_the_pin_tells_an_addition_from_a_break(changed, broken):
    pinned = {"f": interface.describe(lambda a, b=1: None)}
    assert bool(interface.breaks(pinned, {"f": interface.describe(changed)})) == broken
