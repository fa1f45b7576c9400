"""A trace made at one size and run at another gives the eager result, or raises."""

import pyro
import pytest
import torch
from pyro.infer import JitTrace_ELBO, Trace_ELBO
from torch.distributions import Gamma, Normal, kl_divergence
from torch.testing import assert_close

import torchrandvec as rv
from torchrandvec.core.backend.device import accelerator_path

SHORT = torch.linspace(0.1, 0.8, 4, dtype=torch.float64)
LONG = torch.linspace(0.2, 0.9, 6, dtype=torch.float64)
EYE = torch.eye(2, dtype=torch.float64)


def scale(v):
    return torch.diag(v + 1) + 0.1


def correlation(v):
    return torch.diag(v * 0 + 0.7) + 0.3


def unit(v):
    return v / v.norm()


def table(v):
    return torch.stack([v, v.sin()], -1)


def process(order):
    return rv.GaussianProcess(rv.kernels.Matern(order, 1.0, 1.0))


def prior():
    return rv.NormalInverseWishart(EYE[0], 1.0, 4.0, EYE)


ANY_SIZE = {
    "normal": lambda v: rv.MultivariateNormal(v, scale(v)),
    "t": lambda v: rv.MultivariateStudentT(4 + v[0], v, scale(v).tril()),
    "dirichlet": lambda v: rv.Dirichlet(v + 1),
    "matrix normal": lambda v: rv.MatrixNormal(table(v), scale(v), EYE),
    "wishart": lambda v: rv.Wishart(12.0, scale(v)),
    "inverse wishart": lambda v: rv.InverseWishart(12.0, scale(v)),
    "wishart factor": lambda v: rv.WishartCholesky(12.0, scale(v)),
    "inverse wishart factor": lambda v: rv.InverseWishartCholesky(12.0, scale(v)),
    "niw": lambda v: rv.NormalInverseWishart(v, 1.0, 12.0, scale(v)),
    "posterior": lambda v: prior().posterior(table(v)),
    "gaussian copula": lambda v: rv.GaussianCopula(correlation(v)),
    "t copula": lambda v: rv.TCopula(4 + v[0], correlation(v)),
    "smooth process": lambda v: process(2.5)(v.cumsum(0), 0.1),
    "conditioned process": lambda v: process(2.5).condition(v.cumsum(0), v, 0.1)(EYE[0], 0.1),
    "brownian motion": lambda v: rv.BrownianMotion(v.cumsum(0)),
    "brownian bridge": lambda v: rv.BrownianBridge(v.cumsum(0), 0.0, 1.0),
}
MAY_REFUSE = {
    "von mises-fisher": lambda v: rv.VonMisesFisher(unit(v), 3 + v[0]),
    "power spherical": lambda v: rv.PowerSpherical(unit(v), 3 + v[0]),
    "angular gaussian": lambda v: rv.AngularCentralGaussian(scale(v)),
    "bingham": lambda v: rv.Bingham(scale(v)),
    "ellipsoid": lambda v: rv.UniformEllipsoid(v, scale(v).tril()),
    "elliptical": lambda v: rv.Elliptical(Gamma(EYE[0, 0] * 3, 1.0), v, scale(v).tril()),
    "matrix t": lambda v: rv.MatrixStudentT(5.0, table(v), scale(v), EYE),
    "regression": lambda v: rv.MatrixNormalInverseWishart(table(v), scale(v), 5.0, EYE),
    "joint": lambda v: rv.CopulaDistribution(rv.GaussianCopula(correlation(v)), Normal(v, 1.0)),
    "masked": lambda v: rv.NanMasked(rv.MultivariateNormal(v, scale(v))),
    "multinomial": lambda v: rv.Multinomial(3, v / v.sum()),
    "markov process": lambda v: process(0.5)(v.cumsum(0)),
    "wishart with a learned df": lambda v: rv.Wishart(12 + v[0], scale(v)),
    "urn": lambda v: rv.PolyaUrn(v + 1, 5),
}
CALLS = {
    "log_prob": lambda make, v, x: make(v).log_prob(x),
    "sample": lambda make, v, x: make(v).sample((2,)),
    "entropy": lambda make, v, x: make(v).entropy(),
    "mean": lambda make, v, x: make(v).mean,
    "variance": lambda make, v, x: make(v).variance,
    "kl": lambda make, v, x: kl_divergence(make(v), make(v)),
}


@pytest.mark.parametrize("name", [*ANY_SIZE, *MAY_REFUSE])
def test_another_event_size(name):
    make = {**ANY_SIZE, **MAY_REFUSE}[name]
    torch.manual_seed(0)
    first, second = ((v.clone().requires_grad_(), make(v).sample()) for v in (SHORT, LONG))
    for call in CALLS.values():

        def function(v, x, call=call):
            return call(make, v, x)

        try:
            torch.manual_seed(0)
            with accelerator_path():
                expected = function(*second)
            traced = torch.jit.trace(function, first, check_trace=False)
        except NotImplementedError:
            continue
        torch.manual_seed(0)
        try:
            got = traced(*second)
        except (RuntimeError, torch.jit.Error):
            if name in ANY_SIZE:
                raise
        else:
            assert_close(got, expected)
            if expected.requires_grad:
                assert_close(*(torch.autograd.grad(y.sum(), second[0]) for y in (got, expected)))


def test_a_pinned_size_says_what_to_do():
    traced = torch.jit.trace(lambda v: rv.Bingham(scale(v)).entropy(), SHORT, check_trace=False)
    with pytest.raises(torch.jit.Error, match="trace again at the new one"):
        traced(LONG)


@pytest.mark.parametrize(
    "function",
    [
        lambda v: rv.pseudo_observations(table(v)),
        lambda v: rv.GaussianStats.from_data(table(v)).scatter,
        lambda v: prior().log_marginal_likelihood(table(v)),
    ],
)
def test_more_rows_of_data(function):
    assert_close(torch.jit.trace(function, SHORT, check_trace=False)(LONG), function(LONG))


@pytest.mark.filterwarnings("ignore::torch.jit.TracerWarning")
def test_a_traced_elbo_takes_more_rows():
    def model(data):
        mean = pyro.param("mean", EYE[0])
        law = rv.NormalInverseWishart(mean, 1.0, 4.0, EYE)
        rv.observe_niw("x", law, data)

    def guide(data):
        pass

    pyro.clear_param_store()
    traced = JitTrace_ELBO(max_plate_nesting=0)
    for data in (table(SHORT), table(LONG)):
        expected = Trace_ELBO(max_plate_nesting=0).loss(model, guide, data)
        assert traced.loss_and_grads(model, guide, data) == pytest.approx(expected)
