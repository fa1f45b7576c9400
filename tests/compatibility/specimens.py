"""One of each thing that a user may store, as the present code builds it."""

import contextlib

import torch
from torch.distributions import biject_to

import torchrandvec as rv
from tests.compatibility.subclasses import as_subclass
from tests.support.cases import all_cases, has_density, seeded

POINTS = [[0.0, 0.5], [1.0, -0.25], [0.5, 2.0]]


def doubles(values):
    return torch.tensor(values, dtype=torch.float64)


def kernels():
    return {
        "Kernel": rv.kernels.Kernel(1.5, 0.75),
        "Exponential": rv.kernels.Exponential(1.5, 0.75),
        "SquaredExponential": rv.kernels.SquaredExponential(doubles([1.5, 2.0]), doubles(0.75)),
        "SquaredExponential-ard": rv.kernels.SquaredExponential(1.5, [0.75, 2.0], ard=True),
        "Matern": rv.kernels.Matern(2.5, 1.5, 0.75, validate_args=False),
        "Matern-tensor": rv.kernels.Matern(doubles(1.8), 1.5, 0.75),
    }


def processes():
    prior = rv.GaussianProcess(rv.kernels.Matern(1.5, 2.0, 0.75), 0.25)
    once = prior.condition([[0.0, 0.0], [1.0, 1.0]], [1.0, -0.5], 0.125)
    twice = once.condition(doubles([[0.5, 0.25]]), doubles([2.0]), nugget=0.0625)
    return {"prior": prior, "conditioned": once, "conditioned-twice": twice}


def statistics():
    weights = doubles([[1.0, 2.0, 0.5], [3.0, 0.0, 1.0]])
    return {
        "rows": rv.GaussianStats.from_data(POINTS),
        "weighted": rv.GaussianStats.from_data(doubles(POINTS), weights),
    }


def laws_of_numbers():
    matrix = [[2.0, 0.3], [0.3, 1.1]]
    laws = (
        rv.BrownianMotion([0.5, 1, 2.5], 0.3, 1.2),
        rv.ClaytonCopula(2.1),
        rv.Dirichlet([1.5, 2, 3.1]),
        rv.ErdosRenyi(5, 0.3),
        rv.GaussianCopula([[1, 0.3], [0.3, 1]]),
        rv.GaussianProcess(rv.kernels.Matern(1.5))([0, 0.4, 1], 0.1),
        rv.MultivariateNormal([0.1, -1], matrix),
        rv.UniformSphere(3),
        rv.VonMisesFisher([0.6, 0, 0.8], 4.2),
        rv.Wishart(4.5, matrix),
    )
    return {type(law).__name__: law for law in laws}


def results():
    """What public methods return, where its class is not exported."""
    base = torch.distributions.Normal(doubles(0.0), doubles(1.0))
    process = rv.DirichletProcess(doubles(1.5), base, 3)
    return {
        "Dirichlet.marginal": rv.Dirichlet(doubles([1.5, 2.0, 3.0])).marginal(0),
        "DirichletProcess.unpack": process.unpack(process.sample(generator=seeded())),
        "ClaytonCopula.cdf_with_error": rv.ClaytonCopula(2.0).cdf_with_error([0.3, 0.6]),
    }


def instances():
    """New objects of the public classes, each with its class's name below `torchrandvec`."""
    laws = (case.make() for case in all_cases())
    for each in (*laws, *processes().values(), *statistics().values()):
        yield type(each).__name__, each
    for each in kernels().values():
        yield f"kernels.{type(each).__name__}", each


def specimens():
    """Each object by a lasting name, with a value to try it on."""
    found, members = {}, []
    label = {"label": "a user's own"}
    for case in all_cases():
        law = case.make()
        x = law.sample((2,), generator=seeded())
        found[f"law/{case.name}"] = law.expand([2]), x
        found[f"subclass/{case.name}"] = as_subclass(law, **label), x
        found |= with_bijection(f"support/{case.name}", law.support, x)
        members += [(law.support, x), *((f.constraint, f.tensor()) for f in case.free.values())]
    for name in rv.constraints.__all__:
        constraint = getattr(rv.constraints, name)
        constraint = constraint(3) if callable(constraint) else constraint
        found |= with_bijection(f"constraint/{name}", constraint, member(constraint, members))
    for kind, group in {"kernel": kernels(), "process": processes()}.items():
        for name, each in group.items():
            found[f"{kind}/{name}"] = each, doubles(POINTS)
            found[f"subclass/{kind}/{name}"] = as_subclass(each, **label), doubles(POINTS)
    for name, each in statistics().items():
        found[f"statistics/{name}"] = each, None
        found[f"subclass/statistics/{name}"] = as_subclass(each), None
    for name, law in laws_of_numbers().items():
        found[f"numbers/{name}"] = law, law.sample((2,), generator=seeded())
    for name, each in results().items():
        found[f"result/{name}"] = each, doubles(0.25)
    return found


def with_bijection(name, constraint, x):
    found = {name: (constraint, x)}
    with contextlib.suppress(NotImplementedError):
        found[f"bijection/{name}"] = biject_to(constraint), x
    return found


def member(constraint, members):
    """A value within `constraint`, if possible one that a case gives for it."""
    ranked = sorted(
        members, key=lambda pair: (pair[0] is not constraint, type(pair[0]) is not type(constraint))
    )
    for _, value in ranked:
        if value.dim() >= constraint.event_dim and constraint.check(value).all():
            return value
    raise LookupError(f"no case has a parameter or a draw in {constraint}")


def constrained_values():
    """A value for each constraint of the library that is a support or a parameter's domain."""
    found = {}
    for case in all_cases():
        law = case.make()
        pairs = [(free.constraint, free.tensor()) for free in case.free.values()]
        if has_density(case) and not law.support.is_discrete and "latent" not in case.lacks:
            pairs.append((law.support, law.sample(generator=seeded())))
        for constraint, value in pairs:
            if type(constraint).__module__.startswith("torchrandvec."):
                found.setdefault(type(constraint).__name__, (constraint, value))
    return found
