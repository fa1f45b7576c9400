"""Laws on the sphere: draws, densities, mixture scores and training steps."""

from functools import partial

import numpy as np
import torch
from power_spherical import PowerSpherical
from scipy import stats

import torchrandvec as rv
from torchrandvec.core import noise

from .. import jax_peers
from ..row import Row, Work, same_law, same_values

EIGENVALUES = np.array([0.0, -5.0, -20.0, -50.0])


def vmf_floor(d, n, setting):
    """Two uniform numbers make a draw at d = 3; elsewhere three and a normal vector."""
    noise.uniform((n, 2 if d == 3 else 3), setting.like)
    if d == 3:
        return setting.like.new_empty(n, d).fill_(1)
    return noise.normal((n, d), setting.like)


def vmf_draws(d, n, setting):
    rng, n = np.random.default_rng(0), n * setting.scale
    loc = rng.normal(size=d)
    loc /= np.linalg.norm(loc)
    tensor = setting.tensor(loc)

    def check(ours, theirs):
        same_law(ours, theirs)
        same_law(ours @ loc, theirs @ loc)

    return Work(
        lambda: rv.VonMisesFisher(tensor, 50.0, validate_args=setting.validate).sample((n,)),
        {"SciPy": lambda: stats.vonmises_fisher.rvs(loc, 50.0, size=n, random_state=rng)}
        | jax_peers.draws(jax_peers.VON_MISES_FISHER, (loc, 50.0), n, setting),
        check,
        partial(vmf_floor, d, n, setting),
    )


def vmf_density(d, n, setting):
    law = stats.vonmises_fisher(np.full(d, d**-0.5), max(50.0, d / 2))  # or SciPy underflows
    x = law.rvs(n * setting.scale, random_state=0)
    loc, value = setting.tensor(law.mu), setting.tensor(x)
    return Work(
        lambda: rv.VonMisesFisher(loc, law.kappa, validate_args=setting.validate).log_prob(value),
        {"SciPy": lambda: law.logpdf(x)}
        | jax_peers.densities(jax_peers.VON_MISES_FISHER, (law.mu, law.kappa), x, setting),
        same_values,
    )


def bingham_draws(setting):
    n, axes = 1_000_000 * setting.scale, stats.ortho_group.rvs(4, random_state=0)
    matrix = setting.tensor(axes * EIGENVALUES @ axes.T)

    def check(ours, normal):
        """Against the baseline's directions, thinned to the same law."""
        uniform = normal / np.linalg.norm(normal, axis=1, keepdims=True)
        chance = np.exp(uniform**2 @ EIGENVALUES)
        kept = uniform[np.random.default_rng(0).random(len(uniform)) < chance]
        same_law(ours[: len(kept)] @ axes, kept)

    def floor():
        """A candidate takes four normal numbers and a uniform one, and 56% are accepted."""
        noise.uniform((int(n / 0.56),), setting.like)
        noise.normal((int(n / 0.56) - n, 4), setting.like)
        return noise.normal((n, 4), setting.like)

    return Work(
        lambda: rv.Bingham(matrix, validate_args=setting.validate).sample((n,)),
        {"torch.randn (baseline)": lambda: torch.randn(n, 4, dtype=torch.float64)},
        check,
        floor,
    )


def training_step(cls, parameters, validate):
    """Build, `rsample`, `log_prob` and backward; the result is each parameter's gradient."""
    parameters = [each.clone().requires_grad_() for each in parameters]

    def step():
        law = cls(*parameters, validate_args=validate)
        return torch.autograd.grad(law.log_prob(law.rsample()).sum(), parameters)

    return step


def directions(rows, d=64):
    generator = torch.Generator().manual_seed(0)
    loc = torch.nn.functional.normalize(torch.randn(rows, d, generator=generator), dim=-1)
    return loc, 1 + 99 * torch.rand(rows, generator=generator)


def matrices(rows):
    root = torch.randn(rows, 4, 4, generator=torch.Generator().manual_seed(0))
    return (-5 * root @ root.mT,)


def training(cls, make_parameters, setting):
    """The peer is another law, so its gradients are not ours: both only have to be usable."""

    def check(ours, theirs):
        assert all(each.isfinite().all() and each.any() for each in (*ours, *theirs))

    parameters = [each.to(setting.device) for each in make_parameters(256 * setting.scale)]
    peer = training_step(PowerSpherical, directions(256 * setting.scale), False)
    return Work(training_step(cls, parameters, setting.validate), {"power-spherical": peer}, check)


def mixture_scores(cls, make_parameters, product, setting):
    """Rows under 32 components, with backward, beside the bare product that has no normaliser."""
    parameters = [each.to(setting.device).requires_grad_() for each in make_parameters(32)]
    x = directions(4096 * setting.scale, parameters[0].shape[-1])[0].flip(0).to(setting.device)
    weights = torch.rand(len(x), 32, generator=torch.Generator().manual_seed(0)).to(x.device)

    def with_backward(score):
        scores = score()
        torch.autograd.grad(scores, parameters, weights)
        return scores.detach()

    def ours():
        return cls(*parameters, validate_args=setting.validate).log_prob(x[:, None])

    def check(ours, theirs):
        np.testing.assert_allclose(ours - ours[0], theirs - theirs[0], atol=1e-3)

    baseline = partial(with_backward, lambda: product(x, *parameters))
    return Work(partial(with_backward, ours), {"one product (baseline)": baseline}, check)


def cosines(x, loc, concentration):
    return concentration * (x @ loc.T)


def forms(x, matrix):
    return (x[:, :, None] * x[:, None, :]).flatten(1) @ matrix.flatten(1).T


ROWS = [
    Row("vMF draws, d 3, n 1e6", 2.5, partial(vmf_draws, 3, 1_000_000)),
    Row("vMF draws, d 64, n 5e4", 3, partial(vmf_draws, 64, 50_000)),
    Row("vMF draws, d 768, n 5000", 3, partial(vmf_draws, 768, 5000)),
    Row("vMF density, d 64, n 5e4", 1, partial(vmf_density, 64, 50_000)),
    Row("vMF density, d 768, n 5000", 1, partial(vmf_density, 768, 5000)),
    Row("Bingham draws, d 4, n 1e6", 0.5, bingham_draws),
    Row(
        "vMF training step, 256 x 64, float32",
        1.3,
        partial(training, rv.VonMisesFisher, directions),
        needs_grad=True,
    ),
    Row(
        "Bingham training step, 256 of 4 x 4, float32",
        0.45,
        partial(training, rv.Bingham, matrices),
        needs_grad=True,
    ),
    Row(
        "Power spherical training step, 256 x 64, float32",
        1.3,
        partial(training, rv.PowerSpherical, directions),
        needs_grad=True,
    ),
    Row(
        "vMF mixture scores with backward, 4096 x 32, d 128, float32",
        0.3,
        partial(mixture_scores, rv.VonMisesFisher, partial(directions, d=128), cosines),
        needs_grad=True,
    ),
    Row(
        "Bingham mixture scores with backward, 4096 x 32, d 4, float32",
        0.4,
        partial(mixture_scores, rv.Bingham, matrices, forms),
        needs_grad=True,
    ),
]
