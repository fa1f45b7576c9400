"""What every family is built from. Internal, apart from `constraints`."""

from . import frame_transforms as frame_transforms
from . import transforms as transforms  # fills torch's registries for our constraints
