"""Student's t distribution function and quantile."""

from .functions import student_t_cdf, student_t_icdf
