"""The von Mises-Fisher distribution, with its density and sampler."""

from .distribution import VonMisesFisher
