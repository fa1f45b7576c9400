"""Raw noise: uniform, normal, gamma and binomial draws, and rejection."""

from .basic import exponential, normal, uniform
