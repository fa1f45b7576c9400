"""Archimedean copulas: one class, and a generator for each family."""

from .base import ArchimedeanCopula
from .clayton import ClaytonCopula
from .frank import FrankCopula
from .gumbel import GumbelCopula
from .joe import JoeCopula
