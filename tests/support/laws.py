"""Statistical checks that tie a sampler and its gradient to the density.

A check fails at `THRESHOLD` standard errors: a false alarm about once in 10^4 to 10^5.
`tests/contract/test_planted_faults.py` shows that they catch a 2% bias.
"""

import torch
from torch.distributions import transform_to

from tests.support.cases import closed_forms, has_density, seeded

THRESHOLD = 4.5
REPLICATES = 40


def direction(free, seed=0):
    """A fixed unconstrained direction that changes both the overall size and the pattern."""
    shape = transform_to(free.constraint).inv(free.tensor()).shape
    step = 0.7 + torch.randn(*shape, 1, generator=seeded(seed), dtype=torch.float64)[..., 0]
    return step / step.norm()


def shifted(case, shifts):
    """The case's law with each named parameter moved along its direction; shifts may be batched."""
    values = {name: free.tensor() for name, free in case.free.items()}
    for name, shift in shifts.items():
        free = case.free[name]
        transform, step = transform_to(free.constraint), direction(free)
        shift = torch.as_tensor(shift, dtype=torch.float64)
        shift = shift.reshape(shift.shape + (1,) * step.dim())
        values[name] = transform(transform.inv(free.tensor()) + shift * step)
    return case.make(values, validate_args=False)


def score(case, name, x, h=1e-4):
    """The log density's slope along a parameter's direction, by a central difference."""
    with torch.no_grad():
        up, down = (shifted(case, {name: shift}).log_prob(x) for shift in (h, -h))
    return (up - down) / (2 * h)


def assert_mean(samples, expected, what, slack=0.0):
    error = samples.std(0) / len(samples) ** 0.5
    excess = (samples.mean(0) - expected).abs() - THRESHOLD * error
    allowed = (1e-8 + slack) * (1 + torch.as_tensor(expected).abs())
    assert (excess <= allowed).all(), f"{what}: {samples.mean(0)} +- {error}, not {expected}"


def scored_parameters(case):
    return [name for name in case.free if has_density(case) and name not in case.moves_support]


def check_sampler(case):
    check_draws(case, case.make().sample((case.draws,), generator=seeded(3)))


def check_draws(case, x):
    """Scores average zero, and the draws have the law's moments and entropy."""
    reference = case.make(validate_args=False)
    slack = 100 * torch.finfo(x.dtype).eps
    x = x.double().reshape(-1, *reference.event_shape)
    for name in scored_parameters(case):
        assert_mean(score(case, name, x), 0.0, f"score in {name}", slack)
    known = {k: v for k, v in closed_forms(reference).items() if v.isfinite().all()}
    if "mean" in known and "variance" in known:
        assert_mean(x, known["mean"], "mean", slack)
        assert_mean((x - known["mean"]).square(), known["variance"], "variance", slack)
    if "entropy" in known and has_density(case):
        assert_mean(-reference.log_prob(x), known["entropy"], "entropy", slack)


def bounded_features(pilot):
    """Smooth bounded functions of a draw, scaled to the spread of `pilot`."""
    flat = pilot.reshape(len(pilot), -1)[:, :24]
    centre, spread = flat.median(0).values, flat.std(0) + 1e-12

    def features(x):
        z = (x.reshape(len(x), -1)[:, :24] - centre) / (2 * spread)
        z = z * (1 + z.square()).rsqrt()
        square = z.square()
        pairs = [z * z.roll(1, 1), z * z.roll(2, 1), square * square.roll(1, 1)]
        return torch.cat([z, square, z * square, *pairs], 1)

    return features


def check_pathwise_gradient(case):
    """The pathwise derivative of a mean agrees with the score-function estimate.

    For each parameter the loss is the regression of its score on bounded features, which makes
    the derivative about as large, against its noise, as it can be.
    """
    names = scored_parameters(case)
    generator = seeded(4)
    pilot = case.make().sample((case.draws // 10,), generator=generator)
    features = bounded_features(pilot)
    design = features(pilot)
    centre = design.mean(0)
    scores = torch.stack([score(case, name, pilot) for name in names], 1)
    gram = (design - centre).T @ (design - centre)
    ridge = 1e-4 * gram.diagonal().mean() * torch.eye(len(gram))
    weights = torch.linalg.solve(gram + ridge, (design - centre).T @ scores)

    count = 3 * case.draws // REPLICATES
    gaps = []
    for replicate in range(REPLICATES):
        batch = (2,) * (replicate % 2)  # shared and batched parameters take different routes
        shifts = {n: torch.zeros(batch, dtype=torch.float64, requires_grad=True) for n in names}
        law = shifted(case, shifts)
        x = law.rsample((count // (1 + len(batch)),), generator=generator)
        x = x.reshape(-1, *law.event_shape)
        losses = (features(x) - centre) @ weights
        row = []
        for name, loss in zip(names, losses.T):
            (pathwise,) = torch.autograd.grad(loss.mean(), shifts[name], retain_graph=True)
            row.append(pathwise.sum() - (loss.detach() * score(case, name, x.detach())).mean())
        gaps.append(torch.stack(row))
    assert_mean(torch.stack(gaps), 0.0, f"pathwise less score-function gradient in {names}")
