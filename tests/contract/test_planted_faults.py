"""The statistical checks can fail: each typical fault, planted in a subclass, is caught."""

import dataclasses

import pytest
import torch

import torchrandvec as rv
from tests.support import laws
from tests.support.cases import all_cases
from torchrandvec.core import linalg
from torchrandvec.core.linalg import triangular

BIAS = 1.02


def planted(faulty):
    """The first case of the faulty class's parent, built with the faulty class."""
    case = next(case for case in all_cases() if case.cls is faulty.__base__)

    def build(d, like, validate_args, **values):
        law = case.make(values, like.dtype, validate_args=validate_args, size=d)
        law.__class__ = faulty
        return law

    return dataclasses.replace(case, build=build)


def gradient_scaled(tensor, factor):
    """The same values, with their gradient multiplied by `factor`."""
    return tensor.detach() + factor * (tensor - tensor.detach())


def drawing_with(parent, name, change):
    """A subclass whose sampler, and not its density, sees a changed parameter."""

    def draw(self, shape, generator):
        arguments = {**self._arguments, name: change(self._arguments[name])}
        return parent(**arguments, validate_args=False)._draw(shape, generator)

    return type(f"{parent.__name__}-{name}", (parent,), {"_draw": draw})


class OneDegreeTooMany(rv.InverseWishart):
    @property
    def _degrees(self):
        return super()._degrees + (torch.arange(self._dim) == 2)


class DegreesInTheWrongOrder(rv.Wishart):
    @property
    def _degrees(self):
        return super()._degrees.flip(-1)


class DroppedJacobian(rv.WishartCholesky):
    def _log_prob(self, value):
        return rv.Wishart(self._df, scale_tril=self._scale_tril).log_prob(value @ value.mT)


class TransposedFactor(rv.MatrixNormal):
    def _draw(self, shape, generator):
        z = torch.randn(shape + self.event_shape, generator=generator, dtype=self._loc.dtype)
        return self._loc + self._row_scale_tril @ z @ self._col_scale_tril


class IllConditionedDrawsDiscarded(rv.Wishart):
    def _draw(self, shape, generator):
        first, second = (self._draw_factor(shape, generator) for _ in range(2))
        pivot = linalg.diagonal(first).amin(-1)
        discarded = pivot < pivot.quantile(0.02)
        return triangular.gram(torch.where(discarded[..., None, None], second, first))


SENSITIVE = [
    (rv.InverseWishart, "df"),
    (rv.NormalInverseWishart, "mean_concentration"),
    (rv.VonMisesFisher, "concentration"),
    (rv.Bingham, "concentration_matrix"),
    (rv.ClaytonCopula, "theta"),
]
SAMPLER_FAULTS = [
    OneDegreeTooMany,
    DegreesInTheWrongOrder,
    DroppedJacobian,
    TransposedFactor,
    IllConditionedDrawsDiscarded,
    *(drawing_with(cls, name, lambda value: BIAS * value) for cls, name in SENSITIVE),
]


@pytest.mark.parametrize("faulty", SAMPLER_FAULTS, ids=lambda cls: cls.__name__)
def test_a_sampler_that_disagrees_with_its_density_is_caught(faulty):
    with pytest.raises(AssertionError, match=r"\+-"):
        laws.check_sampler(planted(faulty))


@pytest.mark.parametrize(
    ("cls", "name"), SENSITIVE, ids=lambda each: getattr(each, "__name__", each)
)
def test_a_gradient_two_percent_off_is_caught(cls, name):
    faulty = drawing_with(cls, name, lambda value: gradient_scaled(value, BIAS))
    with pytest.raises(AssertionError, match="pathwise less score-function"):
        laws.check_pathwise_gradient(planted(faulty))


@pytest.mark.parametrize(
    ("cls", "name"), [(rv.VonMisesFisher, "concentration"), (rv.TCopula, "df")]
)
def test_a_detached_parameter_is_caught(cls, name):
    faulty = drawing_with(cls, name, lambda value: gradient_scaled(value, 0.0))
    with pytest.raises(AssertionError, match="pathwise less score-function"):
        laws.check_pathwise_gradient(planted(faulty))
