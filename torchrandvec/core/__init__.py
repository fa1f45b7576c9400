"""What every family is built from. All of it is internal."""

from . import frame_transforms as frame_transforms
from . import transforms as transforms  # fills torch's registries for our constraints
