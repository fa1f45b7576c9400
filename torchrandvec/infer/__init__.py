"""Autoguides for Pyro's variational inference."""

from .auto_family import AutoFamily

__all__ = ["AutoFamily"]
