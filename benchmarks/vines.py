"""One vine in both libraries, for the benchmark and the tests."""

import itertools

import numpy as np
import pyvinecopulib as pv
import torch

import torchrandvec as rv

FLIPS = {0: (), 90: (0,), 180: (0, 1), 270: (1,)}
ARCHIMEDEAN = {
    "clayton": rv.ClaytonCopula,
    "gumbel": rv.GumbelCopula,
    "frank": rv.FrankCopula,
    "joe": rv.JoeCopula,
}
FAMILIES = ["indep", "gaussian", "student", *ARCHIMEDEAN]


def random_pair(family, rng):
    """A pyvinecopulib copula of moderate dependence of either sign."""
    rho, rotation = rng.uniform(-0.7, 0.7), int(rng.choice(list(FLIPS)))
    parameters, rotation = {
        "indep": ([], 0),
        "gaussian": ([rho], 0),
        "student": ([rho, rng.uniform(3, 12)], 0),
        "frank": ([8 * rho], 0),
        "clayton": ([rng.uniform(0.3, 1.5)], rotation),
    }.get(family, ([rng.uniform(1.1, 1.9)], rotation))
    given = {"parameters": np.array(parameters)[:, None]} if parameters else {}
    return pv.Bicop(family=getattr(pv.BicopFamily, family), rotation=rotation, **given)


def random_peer(d, seed, families=FAMILIES, trees=None):
    """A pyvinecopulib vine of random structure, whose edges take the families in turn."""
    rng, structure = np.random.default_rng(seed), pv.RVineStructure.sample(d, seeds=[seed + 1])
    turns = itertools.islice(itertools.cycle(families), seed, None)
    pairs = [[random_pair(next(turns), rng) for _ in range(d - 1 - t)] for t in range(d - 1)]
    peer = pv.Vinecop.from_structure(structure=structure, pair_copulas=pairs)
    if trees is not None:
        peer.truncate(trees)
    return peer


def our_pair(pair, like, validate_args=None):
    family, values = pair.family.name, like.new_tensor(pair.parameters.ravel())
    options = {"validate_args": validate_args}
    if family == "indep":
        return rv.IndependenceCopula(2, dtype=like.dtype, device=like.device, **options)
    if family in ARCHIMEDEAN:
        copula = ARCHIMEDEAN[family](values[0], **options)
        return (
            rv.RotatedCopula(copula, FLIPS[pair.rotation], **options) if pair.rotation else copula
        )
    matrix = torch.eye(2).to(like).lerp(like.new_ones(()), values[0])
    if family == "gaussian":
        return rv.GaussianCopula(matrix, **options)
    return rv.TCopula(values[1], matrix, **options)


def our_arguments(peer, like, validate_args=None):
    """The edges and the order of the same vine. Column `e` of the matrix holds one variable's."""
    matrix, d = (np.asarray(peer.matrix, dtype=int) - 1).tolist(), peer.dim
    edges = [
        (
            (matrix[d - 1 - e][e], matrix[t][e]),
            [row[e] for row in matrix[:t]],
            our_pair(peer.get_pair_copula(t, e), like, validate_args),
        )
        for t in range(peer.trunc_lvl)
        for e in range(d - 1 - t)
    ]
    return edges, [matrix[k][d - 1 - k] for k in range(d)]


def fit_controls(families=FAMILIES, **options):
    """The peer's settings for what `VineCopula.fit` does: every family by maximum likelihood."""
    return pv.FitControlsVinecop(
        family_set=[getattr(pv.BicopFamily, family) for family in families],
        **{"selection_criterion": "aic", "preselect_families": False, **options},
    )
