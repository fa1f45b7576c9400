"""Long float32 runs, with a network under bfloat16 autocast making the parameters."""

import torch
from torch.distributions import kl_divergence, transform_to

import torchrandvec as rv
from tests.support.cases import covariance

STEPS = 2000


def test_gradients_stay_finite_and_the_target_is_reached():
    target = rv.NormalInverseWishart([1, -2, 0.5], 30, 40, 30 * covariance(3).float())
    network, features = torch.nn.Linear(4, 11), torch.full((4,), 0.5)
    to_factor = transform_to(rv.constraints.lower_cholesky)
    optimizer = torch.optim.Adam(network.parameters(), lr=0.03, betas=(0.9, 0.95))
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, STEPS)
    for _ in range(STEPS):
        with torch.autocast("cpu", torch.bfloat16):
            loc, sizes, entries = network(features).split([3, 2, 6])
            k, df = sizes.float().exp()
            law = rv.NormalInverseWishart(loc, k, df + 3, scale_tril=to_factor(entries))
            draws = law.rsample((16,))
            loss = (law.log_prob(draws) - target.log_prob(draws)).mean()
        optimizer.zero_grad()
        loss.backward()
        assert torch.nn.utils.clip_grad_norm_(network.parameters(), 10.0).isfinite()
        optimizer.step()
        schedule.step()
    assert kl_divergence(law, target) < 0.05
