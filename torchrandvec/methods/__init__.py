"""General ways to draw a random vector: by inversion, by rejection and as a mixture."""

from .inversion import SequentialInversion
from .mixture import Mixture
from .rejection import RejectionSampler

__all__ = ["Mixture", "RejectionSampler", "SequentialInversion"]
