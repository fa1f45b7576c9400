"""The Gaussian and t copulas."""

from .gaussian import GaussianCopula
from .student import TCopula
