"""Models with one latent `z` whose posterior is known, each as `(model, posterior)`."""

import pyro
import pyro.distributions as dist
import torch

import torchrandvec as rv
from tests.support.cases import covariance

ROWS = 120


def with_rows(prior, likelihood, data, subsample_size=None):
    """Rows are the first axis of `data`. A batch of the prior is a plate."""

    def model():
        with pyro.plate_stack("groups", prior.batch_shape):
            z = pyro.sample("z", prior)
            with pyro.plate(
                "rows", len(data), subsample_size, dim=-len(prior.batch_shape) - 1
            ) as i:
                pyro.sample("x", likelihood(z), obs=data[i])

    return model


def von_mises_fisher_of(natural):
    length = natural.norm(dim=-1)
    return rv.VonMisesFisher(natural / length[..., None], length)


def direction(d, batch=(), subsample_size=None):
    prior = rv.VonMisesFisher(rv.UniformSphere(d).sample(batch), 2.0)
    data = rv.VonMisesFisher(rv.UniformSphere(d).sample(batch), 30.0).sample((ROWS,))
    model = with_rows(prior, lambda z: rv.VonMisesFisher(z, 30.0), data, subsample_size)
    return model, von_mises_fisher_of(2 * prior.loc + 30 * data.sum(0))


def axis(d, batch=()):
    """The likelihood is `exp(4 (x'z)^2)`, whose normaliser does not depend on `z`."""

    def watson(z):
        return rv.Bingham(4 * z[..., :, None] * z[..., None, :])

    matrix = covariance(d).float().expand(*batch, d, d)
    data = watson(rv.UniformSphere(d).sample(batch)).sample((ROWS,))
    posterior = rv.Bingham(matrix + 4 * (data[..., :, None] * data[..., None, :]).sum(0))
    return with_rows(rv.Bingham(matrix), watson, data), posterior


def rotation(_, batch=()):
    """Noisy images of known vectors, which is Wahba's problem."""
    prior = rv.MatrixFisher(torch.randn(*batch, 3, 3))
    vectors = torch.randn(ROWS, *batch, 3)

    def likelihood(z):
        return dist.Normal((z @ vectors[..., None])[..., 0], 0.5).to_event(1)

    data = likelihood(prior.sample()).sample()
    pulls = data.movedim(0, -1) @ vectors.movedim(0, -2) / 0.5**2
    return with_rows(prior, likelihood, data), rv.MatrixFisher(prior.concentration_matrix + pulls)


def gaussian_rows(d, batch=(), offset=0.0, unit=1.0):
    loc = offset * torch.randn(*batch, d)
    return rv.MultivariateNormal(loc, unit**2 * covariance(d).float()).sample((ROWS,))


def scatter(rows):
    return rows.movedim(0, -1) @ rows.movedim(0, -2)


def mean_and_covariance(d, batch=(), subsample_size=None, offset=1.0, unit=1.0):
    data = gaussian_rows(d, batch, offset, unit)
    k, df, scale = 0.1, d + 2, covariance(d, seed=1)
    prior = rv.NormalInverseWishart(torch.zeros(*batch, d), k, df, scale.float())
    model = with_rows(
        prior, lambda z: rv.MultivariateNormal(*prior.unpack(z)), data, subsample_size
    )
    mean = data.double().mean(0)
    scale = scale + scatter(data - mean) + k * ROWS / (k + ROWS) * scatter(mean[None])
    return model, rv.NormalInverseWishart(mean * ROWS / (k + ROWS), k + ROWS, df + ROWS, scale)


def matrix(cls, d, batch=()):
    """A covariance with an inverse Wishart prior, or a precision with a Wishart one."""
    data, scale = gaussian_rows(d, batch, unit=5.0), covariance(d, seed=1).float()
    inverse = cls in (rv.InverseWishart, rv.InverseWishartCholesky)
    name = "covariance_matrix" if inverse else "precision_matrix"

    def likelihood(z):
        z = z @ z.mT if cls.support is rv.constraints.lower_cholesky else z
        return dist.MultivariateNormal(torch.zeros(d), **{name: z})

    def law(df, scale):
        return cls(df, scale) if inverse else cls(df, precision_matrix=scale)

    prior = law(d + 2, scale).expand(batch)
    return with_rows(prior, likelihood, data), law(d + 2 + ROWS, scale + scatter(data))


def regression_data(d, batch, regressors=3):
    """Rows `x` and `y`, the row precision `K + X'X`, and the centre that a prior about 0 gives."""
    x = 2 + torch.randn(ROWS, *batch, regressors)
    y = x @ torch.randn(regressors, d) + gaussian_rows(d, batch)
    precision = covariance(regressors).float() + scatter(x)
    return x, y, precision, torch.linalg.solve(precision, x.movedim(0, -1) @ y.movedim(0, -2))


def regression(d, batch=()):
    x, y, precision, loc = regression_data(d, batch)
    first, scale = covariance(3).float(), covariance(d, seed=1).float()
    prior = rv.MatrixNormalInverseWishart(torch.zeros_like(loc), first, d + 2, scale)

    def likelihood(z):
        coefficients, noise = prior.unpack(z)
        return rv.MultivariateNormal((x[..., None, :] @ coefficients)[..., 0, :], noise)

    scale = scale + scatter(y - (x[..., None, :] @ loc)[..., 0, :]) + loc.mT @ first @ loc
    posterior = rv.MatrixNormalInverseWishart(loc, precision, d + 2 + ROWS, scale)
    return with_rows(prior, likelihood, y), posterior


def coefficients(d, batch=()):
    """The same regression with a known covariance."""
    x, y, precision, loc = regression_data(d, batch)
    noise = covariance(d).float()
    prior = rv.MatrixNormal(torch.zeros_like(loc), covariance(3).inverse().float(), noise)
    model = with_rows(
        prior, lambda z: rv.MultivariateNormal((x[..., None, :] @ z)[..., 0, :], noise), y
    )
    return model, rv.MatrixNormal(loc, precision.double().inverse(), noise)


def mean(d, batch=()):
    data, noise = gaussian_rows(d, batch, offset=5.0), covariance(d)
    prior = rv.MultivariateNormal(torch.zeros(*batch, d), torch.eye(d))
    spread = (torch.eye(d) + ROWS * noise.inverse()).inverse()
    posterior = rv.MultivariateNormal(data.sum(0).double() @ noise.inverse() @ spread, spread)
    return with_rows(prior, lambda z: rv.MultivariateNormal(z, noise.float()), data), posterior


def shares(d, batch=()):
    prior = rv.Dirichlet(torch.linspace(0.5, 2, d)).expand(batch)
    data = dist.OneHotCategorical(prior.sample()).sample((ROWS,))
    model = with_rows(prior, dist.OneHotCategorical, data)
    return model, rv.Dirichlet(prior.concentration + data.sum(0))
