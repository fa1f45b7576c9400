"""Comparing results with reference values."""

import torch

TOLERANCE = {torch.float64: 1e-9, torch.float32: 1e-4}


def assert_right(got, expected):
    """Agreement to the dtype's tolerance, relative to `max(1, |expected|)`."""
    expected = torch.as_tensor(expected, dtype=torch.float64)
    assert got.shape == expected.shape
    error = (got.detach().double() - expected).abs() / expected.abs().clamp_min(1)
    assert (error <= TOLERANCE[got.dtype]).all(), f"got {got}, expected {expected}"
