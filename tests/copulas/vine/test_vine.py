"""Densities, transforms, draws and costs of vines."""

import itertools
import math

import numpy as np
import pyro.distributions as dist
import pytest
import torch
from torch.testing import assert_close

import torchrandvec as rv
from benchmarks.costs import measure
from benchmarks.vines import FAMILIES, our_arguments, random_peer
from tests.support.cases import correlation, seeded

DOUBLE = torch.zeros((), dtype=torch.float64)


def double(values):
    return torch.as_tensor(values, dtype=torch.float64)


def matrix_of(rho):
    return torch.eye(2, dtype=rho.dtype).lerp(rho.new_ones(()), rho[..., None, None])


def d_vine(d, copula_of, trees=None):
    levels = range(1, d if trees is None else trees + 1)
    pairs = [(i, i + gap) for gap in levels for i in range(d - gap)]
    return rv.VineCopula([((i, j), range(i + 1, j), copula_of(i, j)) for i, j in pairs])


def c_vine(d, copula_of):
    pairs = itertools.combinations(range(d), 2)
    return rv.VineCopula([((i, j), range(i), copula_of(i, j)) for i, j in pairs])


def random_vine(d, seed, like=DOUBLE, **options):
    peer = random_peer(d, seed, **options)
    return rv.VineCopula(*our_arguments(peer, like)), peer


def test_a_fixed_vine():
    """The values are from pyvinecopulib, and R's VineCopula agrees to 12 digits."""
    vine = rv.VineCopula(
        [
            ((0, 1), (), rv.RotatedCopula(rv.ClaytonCopula(2.0), [0])),
            ((1, 2), (), rv.GumbelCopula(1.5)),
            ((0, 2), (1,), rv.FrankCopula(-3.0)),
        ]
    )
    u, w = double([0.2, 0.6, 0.7]), double([0.2, 0.319930881493345, 0.573415793725211])
    assert vine.order == (0, 1, 2)
    assert vine.log_prob(u).item() == pytest.approx(0.832223968455303, abs=1e-12)
    assert_close(vine.rosenblatt(u), w, rtol=0, atol=1e-12)
    assert_close(vine.inverse_rosenblatt(w), u, rtol=0, atol=1e-12)


@pytest.mark.parametrize(
    ("d", "trees"), [*((d, None) for d in range(2, 9)), (6, 1), (7, 2), (8, 4)], ids=str
)
@pytest.mark.parametrize("seed", range(2))
def test_random_vines_agree_with_pyvinecopulib(d, trees, seed):
    vine, peer = random_vine(d, seed + d, trees=trees)
    w = torch.rand(40, d, dtype=torch.float64, generator=seeded(seed))
    u = vine.inverse_rosenblatt(w)
    columns = np.asfortranarray(u.numpy())
    assert_close(vine.log_prob(u), double(peer.logpdf(columns)), rtol=0, atol=1e-8)
    assert_close(double(peer.rosenblatt(columns)), w, rtol=0, atol=1e-8)
    assert_close(vine.rosenblatt(u), w, rtol=0, atol=1e-10)
    shuffled = rv.VineCopula(vine.edges[::-1])
    assert_close(shuffled.log_prob(u), vine.log_prob(u))
    assert_close(shuffled.inverse_rosenblatt(shuffled.rosenblatt(u)), u)


@pytest.mark.parametrize("family", FAMILIES)
def test_edges_of_one_family_share_calls(family):
    vine, peer = random_vine(6, 1, families=[family])
    w = torch.rand(20, 6, dtype=torch.float64, generator=seeded())
    u = vine.inverse_rosenblatt(w)
    assert_close(vine.log_prob(u), double(peer.logpdf(np.asfortranarray(u.numpy()))))
    assert_close(double(peer.rosenblatt(np.asfortranarray(u.numpy()))), w)


def partial_correlation(matrix, i, j):
    precision = torch.linalg.inv(matrix[i : j + 1, i : j + 1])
    return -precision[0, -1] / (precision[0, 0] * precision[-1, -1]).sqrt()


def as_vines(dtype):
    """Gaussian, t and Clayton copulas, each beside the D-vine that equals it."""
    matrix, theta = correlation(4), torch.tensor(1.5, dtype=dtype)

    def pair(i, j):
        return matrix_of(partial_correlation(matrix, i, j)).to(dtype)

    def student(df):
        return rv.TCopula(df, matrix), d_vine(
            4, lambda i, j: rv.TCopula(df + j - i - 1, pair(i, j))
        )

    return {
        "gaussian": (rv.GaussianCopula(matrix), d_vine(4, lambda *e: rv.GaussianCopula(pair(*e)))),
        "t": student(3.5),
        "heavy t": student(0.3),
        "clayton": (
            rv.ClaytonCopula(theta.double(), 4),
            d_vine(4, lambda i, j: rv.ClaytonCopula(theta / (1 + (j - i - 1) * theta))),
        ),
    }


@pytest.mark.parametrize("name", ["gaussian", "t", "heavy t", "clayton"])
def test_both_tails_are_carried_between_trees(name, dtype):
    """Conditional probabilities here round to 0 or 1, and so do some of the uniforms."""
    whole, vine = as_vines(dtype)[name]
    x = torch.tensor([[9.0, -9, 8, -7], [-8, 0.5, 9, 9], [10, 10, 10, 10], [0.1, -11, 0, 1]])
    marginals = dist.Normal(torch.zeros(4, dtype=dtype), 1.0)
    expected = rv.CopulaDistribution(whole, marginals).log_prob(x.double())
    got = rv.CopulaDistribution(vine, marginals).log_prob(x.to(dtype))
    assert_close(got.double(), expected, rtol=1e-10 if dtype == torch.float64 else 2e-5, atol=0)
    w = double([[1e-30, 0.3, 1e-20, 0.9], [0.5, 1e-25, 1 - 1e-12, 1e-9]])
    tolerance = 1e-9 if dtype == torch.float64 else 1e-4
    assert_close(vine.inverse_rosenblatt(w), whole.inverse_rosenblatt(w), rtol=tolerance, atol=0)


def test_conditional_probabilities_below_the_range_of_float64():
    """Here `p = 1 - F(0 | 1)` is about 1e-794, and the second tree's density is linear in it."""
    theta = double(20.0).requires_grad_()
    edges = [((0, 1), (), rv.ClaytonCopula(theta)), ((1, 2), (), rv.IndependenceCopula(2))]
    last = ((0, 2), (1,), rv.SurvivalCopula(rv.ClaytonCopula(1.0)))
    u = double([0.5, 1e-40, 0.5])
    gain = rv.VineCopula([*edges, last]).log_prob(u) - rv.VineCopula(edges).log_prob(u)
    # At theta = 1 and a tiny `p`, the density at `(p, 1/2)` is `8 p`.
    log_p = (1 + 1 / theta).log() + (2**theta - 1).log() + theta * u[1].log()
    assert_close(gain, math.log(8) + log_p)
    assert_close(torch.autograd.grad(gain, theta), torch.autograd.grad(log_p, theta))


def test_entropy_is_that_of_the_equal_copula():
    for whole, vine in as_vines(torch.float64).values():
        assert_close(vine.entropy(), whole.entropy())


def mixed(values):
    """Ten edges of six families, from a tensor with one row for each parameter."""
    rows = iter(values)

    def copula_of(i, j):
        return [
            lambda: rv.TCopula(3 + next(rows), matrix_of(next(rows) - 0.9)),
            lambda: rv.RotatedCopula(rv.ClaytonCopula(next(rows)), [0]),
            lambda: rv.GumbelCopula(1 + next(rows)),
            lambda: rv.GaussianCopula(matrix_of(next(rows))),
            lambda: rv.SurvivalCopula(rv.JoeCopula(1 + next(rows))),
            lambda: rv.FrankCopula(-5 * next(rows)),
        ][(i + 2 * j) % 6]()

    return d_vine(5, copula_of)


def test_draws_and_densities_have_the_gradient_of_every_edge():
    values = torch.linspace(0.3, 0.6, 11, dtype=torch.float64).requires_grad_()
    u = mixed(values).sample((3,), generator=seeded()).requires_grad_()

    def draws(values):
        return mixed(values).rsample((3,), generator=seeded())

    assert torch.autograd.gradcheck(draws, [values], fast_mode=True)
    assert torch.autograd.gradcheck(lambda v, u: mixed(v).log_prob(u), [values, u], fast_mode=True)
    assert (torch.autograd.grad(draws(values).square().sum(), values)[0] != 0).all()


def test_the_batches_of_edges_broadcast():
    values = list(torch.linspace(0.3, 0.6, 11, dtype=torch.float64))
    changes = {0: double([[0.2], [0.7]]), 3: double([0.1, 0.4, 0.8]), 10: double([[0.5], [0.3]])}
    vine = mixed([changes.get(k, value) for k, value in enumerate(values)])
    assert vine.batch_shape == (2, 3)
    assert all(edge.copula.batch_shape == (2, 3) for edge in vine.edges)
    member = mixed([changes.get(k, value).expand(2, 3)[1, 2] for k, value in enumerate(values)])
    u = member.sample((4,))
    for method in ("log_prob", "rosenblatt", "inverse_rosenblatt"):
        assert_close(getattr(vine, method)(u[:, None, None])[:, 1, 2], getattr(member, method)(u))


class OwnCopula(rv.RotatedCopula):
    """A user's class, which the vine can neither batch nor take to be exchangeable."""


def test_any_bivariate_copula_is_an_edge():
    def vine(cls):
        return d_vine(4, lambda i, j: cls(rv.ClaytonCopula(double(0.5 + i + j / 3)), [j % 2]))

    for order in [(0, 1, 2, 3), (3, 2, 1, 0)]:
        own, ours = (rv.VineCopula(vine(cls).edges, order) for cls in (OwnCopula, rv.RotatedCopula))
        u = ours.sample((5,))
        for method in ("log_prob", "rosenblatt", "inverse_rosenblatt"):
            assert_close(getattr(own, method)(u), getattr(ours, method)(u))


@pytest.mark.parametrize(
    ("shape", "task"),
    [
        (d_vine, "log_prob"),
        (c_vine, "rosenblatt"),
        (d_vine, "inverse_rosenblatt"),
        (c_vine, "step"),
    ],
)
def test_operations_grow_with_trees_and_not_with_edges(shape, task):
    def operations(d):
        edges = itertools.count()

        def copula_of(i, j):
            theta = torch.tensor(1.1, requires_grad=task == "step")
            flip = [next(edges) % 2]
            return rv.RotatedCopula(
                (rv.ClaytonCopula, rv.GumbelCopula)[(i + j) // 2 % 2](theta), flip
            )

        vine = rv.VineCopula(shape(d, copula_of).edges, validate_args=False)
        u = torch.full((3, d), 0.4)
        if task == "step":
            meter = measure(
                lambda: torch.autograd.grad(vine.log_prob(vine.rsample()), leaves(vine))
            )
        else:
            meter = measure(lambda: getattr(vine, task)(u))
        assert not meter.waits
        return meter.ops.total()

    def leaves(vine):
        return [edge.copula._copula._theta for edge in vine.edges]

    # Each four variables add four trees, but first 18 edges and then 34.
    few, more, most = map(operations, (3, 7, 11))
    assert most - more <= 1.02 * (more - few)


def test_independent_edges_cost_nothing():
    def operations(vine):
        return measure(lambda: vine.log_prob(vine.sample((3,)))).ops.total()

    def copula_of(i, j):
        return rv.ClaytonCopula(1.0) if j - i < 3 else rv.IndependenceCopula(2)

    assert operations(d_vine(8, copula_of)) == operations(d_vine(8, copula_of, trees=2))


@pytest.mark.parametrize("index", [(1, 2), (3, 1, 2), (2,), (2, 0, 3, 1)], ids=str)
def test_the_marginal_of_a_subvine(index):
    whole, vine = as_vines(torch.float64)["t"]
    u = whole.marginal(index).sample((5,))
    assert_close(vine.marginal(index).log_prob(u), whole.marginal(index).log_prob(u))


@pytest.mark.parametrize("index", [(2, 1), (3,), (1, 3, 2)], ids=str)
def test_conditioning_on_a_subvine(index):
    whole, vine = as_vines(torch.float64)["gaussian"]
    value = double([0.9, 0.05, 0.6])[: len(index)]
    law = vine.condition(index, value)
    u = law.sample((40_000,), generator=seeded())
    assert_close(law.log_prob(u[:5]), whole.condition(index, value).log_prob(u[:5]))
    free, matrix = [j for j in range(4) if j not in index], correlation(4)
    crossed = matrix[free][:, index]
    weights = crossed @ torch.linalg.inv(matrix[index, :][:, index])
    x = torch.special.ndtri(u)
    assert_close(x.mean(0), weights @ torch.special.ndtri(value), rtol=0, atol=0.015)
    covariance = matrix[free][:, free] - weights @ crossed.T
    assert_close(torch.atleast_2d(x.T.cov()), covariance, rtol=0, atol=0.015)


def test_a_discrete_marginal_at_the_end_of_the_order():
    whole, vine = as_vines(torch.float64)["clayton"]
    marginals = [dist.Exponential(double(1.0))] * 3 + [dist.Poisson(double(3.0))]
    law, expected = (rv.CopulaDistribution(each, marginals) for each in (vine, whole))
    x = law.sample((6,))
    assert_close(law.log_prob(x), expected.log_prob(x))


@pytest.mark.parametrize(
    ("call", "what"),
    [
        (lambda vine: vine.cdf([0.5] * 4), "the CDF"),
        (lambda vine: rv.SurvivalCopula(vine).cdf([0.5] * 4), "the CDF"),
        (lambda vine: vine.kendall_tau(), "Kendall's tau"),
        (lambda vine: vine.tail_dependence(), "the tail dependence"),
        (lambda vine: vine.marginal([0, 2]), r"the law of the variables \[0, 2\]"),
        (lambda vine: vine.condition([0, 3], [0.5, 0.5]), r"the law of the variables \[0, 3\]"),
        (
            lambda vine: rv.SurvivalCopula(vine.marginal([0, 2, 1])).rosenblatt([0.5] * 3),
            "conditional CDFs in the order",
        ),
    ],
)
def test_what_has_no_closed_form_says_so(call, what):
    with pytest.raises(NotImplementedError, match=f"a vine has no closed form for {what}"):
        call(d_vine(4, lambda i, j: rv.ClaytonCopula(1.0)))


def test_repr_is_a_table_of_edges():
    edges = [
        ((2, 0), [1], rv.SurvivalCopula(rv.ClaytonCopula([1.0, 2.0]))),
        ((1, 0), [], rv.TCopula(4.5, [[1, 0.5], [0.5, 1]])),
        ((1, 2), [], rv.IndependenceCopula(2)),
    ]
    assert repr(rv.VineCopula(edges)).splitlines() == [
        "VineCopula(dim: 3, order: (0, 1, 2), batch_shape: (2,))",
        "  tree  pair  given  copula        flip  parameters           tau",
        "  1     1, 0         T                   rho 0.5, df 4.5       0.333",
        "  1     1, 2         Independence                              0.000",
        "  2     2, 0  1      Clayton       2, 0  theta of shape (2,)  of shape (2,)",
    ]
