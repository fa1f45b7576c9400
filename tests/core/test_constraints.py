"""The quick tests of the constraints, and the screens of the densities, let nothing bad through."""

import pytest
import torch

import torchrandvec as rv
from tests.support.cases import correlation, covariance, for_cases, has_density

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
        for change in (0.01, -3.0, torch.nan):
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


@for_cases(lambda case: has_density(case) and case.cls._screened)
def test_a_screened_density_refuses_what_lies_outside_the_support(case):
    law = case.make()
    for value in spoiled(law.sample((300,))):
        if not (value.isfinite().all() and law.support.check(value).all()):
            with pytest.raises(ValueError, match="value must be"):
                law.log_prob(value)
