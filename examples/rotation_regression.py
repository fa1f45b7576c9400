"""Rotation regression with a Bingham loss on quaternions, and a matrix Fisher loss on matrices.

A network sees four noisy markers on a rotated body and returns a law for the rotation, whose spread
says how far to trust the answer. The two losses describe one family in different coordinates, so
they differ only in how well they train. The data are made here, with a noise level that the network
is told, and their exact posterior is a matrix Fisher law: the best that any network could do.
"""

import math

import matplotlib.pyplot as plt
import torch
from common import parse_arguments, save_figure
from torch import nn
from tqdm import trange

import torchrandvec as rv

MARKERS = torch.tensor([[1.0, 0, 0], [0, 0.7, 0], [0, 0, 0.5], [-0.6, -0.4, 0.3]])
# The curves nearly coincide, so each is thinner than the one beneath it.
STYLES = {
    "Bingham": {"color": "#67a9cf", "linewidth": 4, "markersize": 10},
    "Matrix Fisher": {"color": "#e6611a", "linewidth": 2, "markersize": 6},
    "Exact posterior": {"color": "black", "linewidth": 0.8, "markersize": 2.5},
}


def observe(count):
    """The markers as seen, the noise levels and the true rotations."""
    rotations = rv.UniformOrthogonal(3, special=True).sample((count,))
    noise = 0.05 + 0.45 * torch.rand(count, 1, 1)
    return MARKERS @ rotations.mT + noise * torch.randn(count, *MARKERS.shape), noise, rotations


class Regressor(nn.Module):
    """A network that returns a square matrix, as its entries times a size."""

    def __init__(self, side):
        super().__init__()
        self.side = side
        self.layers = nn.Sequential(
            nn.Linear(MARKERS.numel() + 1, 128),
            nn.SiLU(),
            nn.Linear(128, 128),
            nn.SiLU(),
            nn.Linear(128, side**2 + 1),
        )
        # Training starts at the zero matrix, the uniform law, where all eigenvalues are equal.
        for parameter in self.layers[-1].parameters():
            nn.init.zeros_(parameter)

    def forward(self, seen, noise):
        outputs = self.layers(torch.cat([seen.flatten(1), noise[:, 0].log()], 1))
        return (outputs[:, :-1] * outputs[:, -1:].exp()).unflatten(1, (self.side, self.side))


class BinghamOnRotations:
    """A Bingham law gives `q` and `-q`, which are one rotation, one density."""

    def __init__(self, matrix):
        self.law = rv.Bingham(matrix + matrix.mT)

    @property
    def mode(self):
        return rv.quaternion_to_matrix(self.law.mode)

    def sample(self, shape):
        return rv.quaternion_to_matrix(self.law.sample(shape))

    def log_prob(self, rotations):
        # Rotations have four times the measure of the unit quaternions.
        return self.law.log_prob(rv.matrix_to_quaternion(rotations)) - math.log(4)


def exact_posterior(seen, noise):
    return rv.MatrixFisher(seen.mT @ MARKERS / noise**2)


def train(name, make_law, side, steps):
    """A function from what is seen to a law, and each step's loss above the exact posterior's."""
    torch.manual_seed(0)
    regressor, excess = Regressor(side), []
    optimizer = torch.optim.Adam(regressor.parameters())
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimizer, 0.005, total_steps=steps)
    for _ in trange(steps, desc=name):
        *inputs, rotations = observe(256)
        loss = -make_law(regressor(*inputs)).log_prob(rotations).mean()
        optimizer.zero_grad()
        loss.backward()
        optimizer.step()
        schedule.step()
        excess.append(loss.item() + exact_posterior(*inputs).log_prob(rotations).mean().item())
    return lambda *inputs: make_law(regressor(*inputs)), torch.tensor(excess)


def degrees_between(first, second):
    cosine = ((first * second).sum((-2, -1)) - 1) / 2
    return cosine.clamp(-1, 1).acos().rad2deg()


@torch.no_grad()
def evaluate(name, law, rotations, draws):
    """The mode's errors, those that the law expects, and the masses of regions around the truth."""
    guesses, log_prob = law.sample((draws,)), law.log_prob(rotations)
    errors, expected = degrees_between(law.mode, rotations), degrees_between(law.mode, guesses)
    # The mass of the smallest region that holds the truth; uniform if the law is calibrated.
    masses = ((law.log_prob(guesses) > log_prob).sum(0) + torch.rand_like(log_prob)) / (draws + 1)
    print(
        f"{name}: loss {-log_prob.mean():.3f}; mean error {errors.mean():.1f} degrees, "
        f"{expected.mean():.1f} expected; 90% regions hold {(masses < 0.9).float().mean():.1%}"
    )
    return errors, expected.mean(0), masses


def averages(values, groups):
    return values.view(groups, -1).mean(1)


def main():
    arguments = parse_arguments(__doc__)
    steps, count, draws = (30, 500, 20) if arguments.short else (3000, 4000, 200)
    figure, (left, middle, right) = plt.subplots(1, 3, figsize=(14, 4.2), layout="constrained")
    predictors = {}
    for name, *head in [("Bingham", BinghamOnRotations, 4), ("Matrix Fisher", rv.MatrixFisher, 3)]:
        predictors[name], excess = train(name, *head, steps)
        at = averages(torch.arange(steps).float(), 30)
        left.semilogy(at, averages(excess, 30), label=name, **STYLES[name])

    *inputs, rotations = observe(count)
    noise, order = inputs[1].flatten().sort()
    sizes = torch.linspace(0, 1, 21)
    for name, predict in (predictors | {"Exact posterior": exact_posterior}).items():
        errors, expected, masses = evaluate(name, predict(*inputs), rotations, draws)
        levels, style = averages(noise, 10), STYLES[name]
        middle.plot(levels, averages(expected[order], 10), label=name, **style)
        middle.plot(levels, averages(errors[order], 10), "o", **style)
        inside = (masses < sizes[:, None]).float().mean(1)
        right.plot(sizes, inside - sizes, label=name, **style)

    left.set(xlabel="step", ylabel="nats", title="Loss above the exact posterior's")
    middle.set(xlabel="marker noise", ylabel="degrees", title="Expected (lines) and actual error")
    band = 2 * (sizes * (1 - sizes) / count).sqrt()
    right.fill_between(sizes, -band, band, color="0.9", label="two standard errors")
    right.set(xlabel="mass of the region", ylabel="share of truths inside, less the mass")
    right.set(ylim=(-0.06, 0.06), title="Calibration")
    for axes in (left, middle, right):
        axes.legend()
    save_figure(figure, arguments, "rotation_regression")


if __name__ == "__main__":
    main()
