"""Distributions of data with missing coordinates."""

from .masked import NanMasked

__all__ = ["NanMasked"]
