"""Random matrices, directions, copulas, processes and graphs as PyTorch distributions."""

from . import (
    _moved,
    conjugate,
    constraints,
    copulas,
    directional,
    frames,
    graphs,
    infer,
    matrix,
    methods,
    missing,
    processes,
    special,
    vector,
)
from .conjugate import *
from .copulas import *
from .directional import *
from .frames import *
from .graphs import (
    ConfigurationModel,
    ErdosRenyi,
    ExponentialRandomGraph,
    LatentSpaceGraph,
    StochasticBlockModel,
    WattsStrogatz,
)
from .infer import *
from .matrix import *
from .methods import *
from .missing import *
from .processes import *
from .vector import *

__version__ = "0.2.0"

__all__ = [
    "ConfigurationModel",
    "ErdosRenyi",
    "ExponentialRandomGraph",
    "LatentSpaceGraph",
    "StochasticBlockModel",
    "WattsStrogatz",
    "constraints",
    "graphs",
    "special",
]
__all__ += conjugate.__all__
__all__ += copulas.__all__
__all__ += directional.__all__
__all__ += frames.__all__
__all__ += infer.__all__
__all__ += matrix.__all__
__all__ += methods.__all__
__all__ += missing.__all__
__all__ += processes.__all__
__all__ += vector.__all__

_moved.install()
