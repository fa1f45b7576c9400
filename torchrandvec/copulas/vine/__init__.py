"""Regular vines: a copula of any dimension, built from copulas of pairs."""

from .distribution import VineCopula
