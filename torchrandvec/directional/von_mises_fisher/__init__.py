"""The von Mises-Fisher distribution, with its normaliser and the sampler of its angle."""

from .distribution import VonMisesFisher
