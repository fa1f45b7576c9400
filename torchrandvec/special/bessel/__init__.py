"""Modified Bessel functions."""

from .first_kind import bessel_i_ratio, log_bessel_i
