"""The quick tests of the constraints, and the screens of the densities, let nothing bad through."""

import re

import pytest
import torch

import torchrandvec as rv
from tests.support.cases import correlation, covariance, for_cases, has_density
from torchrandvec.core import linalg
from torchrandvec.core.distribution import Distribution
from torchrandvec.core.validation import require

MEMBERS = {
    "sphere": torch.tensor([0.6, 0.0, 0.8]),
    "symmetric": covariance(3),
    "positive_definite": covariance(3),
    "correlation_matrix": correlation(3),
    "lower_cholesky": torch.linalg.cholesky(covariance(3)),
    "corr_cholesky": torch.linalg.cholesky(correlation(3)),
    "open_unit_cube": torch.tensor([0.3, 0.999]),
    "positive_or_infinite": torch.tensor(2.0),
}


def spoiled(batch):
    """Copies with one entry of the last member changed."""
    for place in range(1, min(batch[0].numel(), 9) + 1):
        for change in (0.01, -3.0, torch.nan, torch.inf):
            copy = batch.clone()
            copy.view(-1)[-place] += change
            yield copy


@pytest.mark.parametrize("count", [1, 1000])
@pytest.mark.parametrize("name", MEMBERS)
def test_a_quick_test_passes_members_and_nothing_that_the_full_one_fails(name, count):
    constraint, member = getattr(rv.constraints, name), MEMBERS[name]
    batch = torch.stack([member] * count)
    assert constraint.surely_holds(batch)
    for value in spoiled(batch):
        if value.isfinite().all():  # which is checked first
            assert constraint.check(value).all() or not constraint.surely_holds(value)
        elif constraint.bounded:
            assert not constraint.surely_holds(value)


@pytest.mark.parametrize("count", [1, 1000])
@pytest.mark.parametrize("name", ["positive_definite", "correlation_matrix"])
def test_a_factor_at_hand_changes_no_refusal(name, count):
    constraint, batch = getattr(rv.constraints, name), torch.stack([MEMBERS[name]] * count)
    require("m", batch, constraint, linalg.cholesky(batch))
    both_sides = [each + (each - batch).mT for each in spoiled(batch)]
    for value in [*spoiled(batch), *both_sides]:
        if not (value.isfinite().all() and constraint.check(value).all()):
            with pytest.raises(ValueError) as plain:
                require("m", value, constraint)
            with pytest.raises(ValueError, match=re.escape(str(plain.value))):
                require("m", value, constraint, linalg.cholesky(value))


def has_a_shortcut(case):
    own_check = case.cls._in_support_if_finite is not Distribution._in_support_if_finite
    return own_check or getattr(case.cls.support, "bounded", False)


@for_cases(lambda case: has_density(case) and has_a_shortcut(case))
def test_a_screened_density_refuses_what_lies_outside_the_support(case):
    law = case.make()
    for value in spoiled(law.sample((300,))):
        if not (value.isfinite().all() and law.support.check(value).all()):
            with pytest.raises(ValueError, match="value must be"):
                law.log_prob(value)
