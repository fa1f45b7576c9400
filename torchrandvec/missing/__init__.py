"""Distributions of data with missing coordinates."""

__all__: list[str] = []
