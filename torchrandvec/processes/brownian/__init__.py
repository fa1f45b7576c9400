"""Brownian motion and the Brownian bridge, in time linear in the number of points."""

from .bridge import BrownianBridge
from .motion import BrownianMotion
