"""NumPyro and TensorFlow Probability under `jax.jit`, on the CPU and in the dtype of our side."""

import multiprocessing
import os
from concurrent.futures import ProcessPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as numpyro
import torch
from tensorflow_probability.substrates import jax as tfp

jax.config.update("jax_platforms", "cpu")
tfd = tfp.distributions

NUMPYRO, TFP = "NumPyro", "TensorFlow Probability"


def compiled(function, setting, *arrays):
    """`function(key, *arrays)`. They are arguments, so the compiler can fold none of the work."""
    wide = setting.dtype == torch.float64
    function = jax.jit(function)
    with jax.enable_x64(wide):
        arrays = [
            jnp.asarray(np.asarray(each), "float64" if wide else "float32") for each in arrays
        ]
        key = jax.random.key(0)

    def call():
        with jax.enable_x64(wide):
            return jax.block_until_ready(function(key, *arrays))

    return call


def _sample(law, key, shape):
    return (
        law.sample(shape, seed=key) if isinstance(law, tfd.Distribution) else law.sample(key, shape)
    )


def draws(builders, parameters, n, setting):
    """For each named builder of a distribution, a call that builds it and draws `n` times."""
    return {
        name: compiled(lambda key, *p, b=build: _sample(b(*p), key, (n,)), setting, *parameters)
        for name, build in builders.items()
    }


def densities(builders, parameters, x, setting):
    return {
        name: compiled(lambda _, x, *p, b=build: b(*p).log_prob(x), setting, x, *parameters)
        for name, build in builders.items()
    }


def with_spare_workers(make, *arguments):
    """The calls of `make(*arguments)`, in a process in which XLA has at least four threads.

    With two, its batched LAPACK calls can wait for each other for ever. Other work keeps XLA's own
    choice, since spare threads may slow it down.
    """
    context = multiprocessing.get_context("spawn")
    pool = ProcessPoolExecutor(1, context, _prepare, (make, arguments))
    return {name: lambda name=name: pool.submit(_call, name).result() for name in make(*arguments)}


_prepared = {}


def _prepare(make, arguments):
    os.environ["PJRT_NPROC"] = str(max(4, os.cpu_count()))
    _prepared.update(make(*arguments))


def _call(name):
    return np.asarray(_prepared[name]())


def steps(builders, parameters, setting):
    """Build, draw, score and differentiate in every parameter."""

    def step(build, key, *parameters):
        def loss(parameters):
            law = build(*parameters)
            return law.log_prob(_sample(law, key, ())).sum()

        return jax.grad(loss)(parameters)

    return {
        name: compiled(lambda *inputs, b=build: step(b, *inputs), setting, *parameters)
        for name, build in builders.items()
    }


def _factor(matrix):
    return tfp.tf2jax.linalg.LinearOperatorLowerTriangular(jnp.linalg.cholesky(matrix))


VON_MISES_FISHER = {TFP: tfd.VonMisesFisher}
GAUSSIAN_COPULA = {NUMPYRO: lambda matrix: numpyro.GaussianCopula(numpyro.Uniform(), matrix)}
WISHART = {
    NUMPYRO: numpyro.Wishart,
    TFP: lambda df, scale: tfd.WishartTriL(df, jnp.linalg.cholesky(scale)),
}
INVERSE_WISHART = {NUMPYRO: numpyro.InverseWishart}
MATRIX_NORMAL = {
    NUMPYRO: lambda loc, *covariances: numpyro.MatrixNormal(
        loc, *map(jnp.linalg.cholesky, covariances)
    )
}
# TensorFlow Probability's matrix normal scores under `jax.jit`, but cannot draw.
MATRIX_NORMAL_DENSITY = MATRIX_NORMAL | {
    TFP: lambda loc, *covariances: tfd.MatrixNormalLinearOperator(loc, *map(_factor, covariances))
}
