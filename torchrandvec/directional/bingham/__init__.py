"""The Bingham distribution, with its normaliser, sampler and gradient."""

from .distribution import Bingham
