"""The incomplete beta function, from which the gamma law follows too."""

from .incomplete import betainc, betaincinv
