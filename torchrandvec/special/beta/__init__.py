"""The incomplete beta function, from which the gamma and t laws follow too."""

from .incomplete import betainc, betaincinv
