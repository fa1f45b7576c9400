"""What every family is built from."""

from .cpu.allocator import keep_temporaries_mapped

keep_temporaries_mapped()
