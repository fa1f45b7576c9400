"""Each example runs in its short mode and saves a figure."""

import os
import runpy
import subprocess
import sys
from pathlib import Path

import pytest
import torch

import torchrandvec as rv
from tests.support.loopback import gloo_environment

EXAMPLES = Path(__file__).parents[1] / "examples"
SCRIPTS = sorted(set(EXAMPLES.glob("*.py")) - {EXAMPLES / "common.py", EXAMPLES / "sharded.py"})


@pytest.fixture
def _default_dtype_restored():
    before = torch.get_default_dtype()
    yield
    torch.set_default_dtype(before)


@pytest.mark.usefixtures("_default_dtype_restored")
@pytest.mark.parametrize("script", SCRIPTS, ids=lambda script: script.stem)
def test_short_mode(script, tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(EXAMPLES)
    monkeypatch.setattr(sys, "argv", [script.name, "--short", "--out", str(tmp_path)])
    runpy.run_path(str(script), run_name="__main__")
    assert any(figure.stat().st_size > 10_000 for figure in tmp_path.glob("*.png"))


def test_sharded_example_under_torchrun(tmp_path):
    launch = [sys.executable, "-m", "torch.distributed.run", "--nproc-per-node", "2"]
    loopback = [
        "--rdzv-backend",
        "c10d",
        "--rdzv-endpoint",
        "127.0.0.1:0",
        "--local-addr",
        "127.0.0.1",
    ]
    command = [*launch, *loopback, EXAMPLES / "sharded.py", "--short", "--out", tmp_path]
    environment = (
        os.environ | gloo_environment() | {"PYTHONPATH": str(Path(rv.__file__).parents[1])}
    )
    with subprocess.Popen(command, env=environment, stdout=subprocess.PIPE, text=True) as launcher:
        try:
            output, _ = launcher.communicate(timeout=240)
        finally:
            launcher.terminate()  # torchrun then stops its ranks
    assert launcher.returncode == 0
    assert "Sharded posterior equals the single-process one: True" in output
    assert "Each rank's stream is reproducible: True" in output
    assert "The streams differ between ranks: True" in output
    assert (tmp_path / "sharded.png").exists()
