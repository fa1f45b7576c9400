"""The angular central Gaussian distribution, with its fit."""

from .distribution import AngularCentralGaussian
