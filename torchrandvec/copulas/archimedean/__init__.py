"""Archimedean copulas."""

from .clayton import ClaytonCopula
