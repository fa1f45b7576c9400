"""What extends Pyro's inference."""

from .auto_family import AutoFamily

__all__ = ["AutoFamily"]
