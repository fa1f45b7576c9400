"""Special functions that broadcast, keep their tails, and have derivatives in their shapes."""

from .beta import betainc, betaincinv
from .gamma import gammainc, gammaincinv
from .student import student_t_cdf, student_t_icdf

__all__ = [
    "betainc",
    "betaincinv",
    "gammainc",
    "gammaincinv",
    "student_t_cdf",
    "student_t_icdf",
]
