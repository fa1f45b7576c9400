"""Special functions that broadcast, keep their tails, and have derivatives in their shapes."""

from .bessel.first_kind import bessel_i_ratio, log_bessel_i
from .beta.incomplete import betainc, betaincinv
from .gamma import gammainc, gammaincinv
from .student.functions import student_t_cdf, student_t_icdf

__all__ = [
    "bessel_i_ratio",
    "betainc",
    "betaincinv",
    "gammainc",
    "gammaincinv",
    "log_bessel_i",
    "student_t_cdf",
    "student_t_icdf",
]
