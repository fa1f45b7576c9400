"""The matrix Bingham distribution, with its normaliser and Markov chain."""

from .distribution import MatrixBingham
