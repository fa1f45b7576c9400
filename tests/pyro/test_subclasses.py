"""A user's subclass may run Pyro statements, and catch the library's errors, in its methods."""

import pyro
import pyro.distributions as dist
import torch
from pyro.infer.inspect import get_dependencies

import torchrandvec as rv
from torchrandvec.core.backend.device import accelerator_path


class Hierarchical(rv.MultivariateNormal):
    def __init__(self, centre):
        super().__init__(pyro.sample("loc", dist.Normal(centre, 1).to_event(1)), torch.eye(2))

    def observe(self, shift):
        pyro.sample("x", dist.Normal(self.mean + shift, 1).to_event(1), obs=torch.zeros(2))

    def accepts(self, value):
        try:
            self.log_prob(value)
        except ValueError:
            return False
        return True


def test_statements_in_its_methods_keep_their_dependencies():
    def model():
        centre, shift = (pyro.sample(name, dist.Normal(0, 1)) for name in ("centre", "shift"))
        Hierarchical(centre.expand(2)).observe(shift)

    found = get_dependencies(model)["prior_dependencies"]
    assert set(found["loc"]) == {"loc", "centre"}
    assert set(found["x"]) == {"x", "loc", "shift"}


def test_it_catches_a_refusal_on_a_device():
    with accelerator_path():
        law = Hierarchical(torch.zeros(2))
        assert law.accepts(torch.zeros(2))
        assert not law.accepts(torch.full((2,), torch.nan))
