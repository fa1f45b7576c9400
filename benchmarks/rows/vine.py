"""Regular vines with edges of six families, against pyvinecopulib on two threads."""

import numpy as np
import pyvinecopulib as pv

import torchrandvec as rv

from ..row import Row, Work, same_law, same_values
from ..vines import FAMILIES, fit_controls, our_arguments, random_peer

DIM, THREADS = 10, 2


def both_vines(setting):
    peer = random_peer(DIM, 0, FAMILIES[1:])
    return lambda: rv.VineCopula(
        *our_arguments(peer, setting.like, setting.validate), setting.validate
    ), peer


def draws(setting):
    (build, peer), n = both_vines(setting), 100_000 * setting.scale
    peers = {"pyvinecopulib": lambda: peer.sample(n, seeds=[1], num_threads=THREADS)}
    return Work(lambda: build().sample((n,)), peers, same_law)


def density(setting):
    build, peer = both_vines(setting)
    u = build().sample((100_000 * setting.scale,))
    columns = np.asfortranarray(u.cpu().double().numpy())
    peers = {"pyvinecopulib": lambda: peer.logpdf(columns, num_threads=THREADS)}
    return Work(lambda: build().log_prob(u), peers, same_values)


def selection(setting):
    u = both_vines(setting)[0]().sample((2000 * setting.scale,))
    columns = np.asfortranarray(u.cpu().double().numpy())
    controls = fit_controls(num_threads=THREADS)

    def theirs():
        return pv.Vinecop.from_data(columns, controls=controls).loglik()

    def as_likely(ours, theirs):
        assert ours >= theirs - 2e-3 * abs(theirs), (ours, theirs)

    def ours():
        return rv.VineCopula.fit(u, validate_args=setting.validate).log_prob(u).sum()

    return Work(ours, {"pyvinecopulib": theirs}, as_likely)


ROWS = [
    Row("vine draws, mixed families, d 10, n 1e5", 2, draws),
    Row("vine density, mixed families, d 10, n 1e5", 2, density),
    Row("vine selection and fit, d 10, n 2000", 1, selection),
]
