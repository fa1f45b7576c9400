"""Rotation regression with a Bingham loss on unit quaternions.

A network sees four noisy markers on a rotated body and returns a Bingham law for the rotation.
That law gives `q` and `-q`, which are one rotation, one density, and its spread says how far to
trust the answer. The data are made here, with a noise level that the network is told.
"""

import matplotlib.pyplot as plt
import torch
from common import parse_arguments, save_figure
from torch import nn
from tqdm import trange

import torchrandvec as rv

MARKERS = torch.tensor([[1.0, 0, 0], [0, 0.7, 0], [0, 0, 0.5], [-0.6, -0.4, 0.3]])


def observe(count):
    """The network's inputs, the true quaternions and the noise levels."""
    q = rv.UniformSphere(4).sample((count,))
    real, axis = q[:, None, :1], q[:, None, 1:]
    swing = 2 * torch.linalg.cross(axis, MARKERS[None])
    rotated = MARKERS + real * swing + torch.linalg.cross(axis, swing)
    noise = 0.05 + 0.45 * torch.rand(count, 1)
    seen = rotated.flatten(1) + noise * torch.randn(count, MARKERS.numel())
    return torch.cat([seen, noise.log()], 1), q, noise[:, 0]


class Regressor(nn.Module):
    def __init__(self):
        super().__init__()
        self.layers = nn.Sequential(
            nn.Linear(MARKERS.numel() + 1, 128),
            nn.SiLU(),
            nn.Linear(128, 128),
            nn.SiLU(),
            nn.Linear(128, 17),
        )
        # Training starts at the zero matrix, the uniform law, where all eigenvalues are equal.
        for parameter in self.layers[-1].parameters():
            nn.init.zeros_(parameter)

    def forward(self, inputs):
        entries, log_size = self.layers(inputs).split([16, 1], -1)
        matrix = (entries * log_size.exp()).unflatten(-1, (4, 4))
        return rv.Bingham(matrix + matrix.mT)


def degrees_between(p, q):
    return 2 * (p * q).sum(-1).abs().clamp_max(1).acos().rad2deg()


def main():
    arguments = parse_arguments(__doc__)
    regressor, steps = Regressor(), 30 if arguments.short else 3000
    optimizer = torch.optim.Adam(regressor.parameters())
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimizer, 0.005, total_steps=steps)
    losses = []
    for _ in trange(steps, desc="training"):
        inputs, q, _ = observe(256)
        loss = -regressor(inputs).log_prob(q).mean()
        optimizer.zero_grad()
        loss.backward()
        optimizer.step()
        schedule.step()
        losses.append(loss.item())

    with torch.no_grad():
        inputs, q, noise = observe(2000)
        law = regressor(inputs)
        draws = law.sample((20 if arguments.short else 200,))
        errors, expected = degrees_between(law.mode, q), degrees_between(law.mode, draws).mean(0)
        # The mass of the smallest region that holds the truth; uniform if the law is calibrated.
        masses = (law.log_prob(draws) > law.log_prob(q)).float().mean(0)
    print(f"Mean error {errors.mean():.1f} degrees; the laws expect {expected.mean():.1f}")
    print(f"Their 90% regions hold the truth {(masses <= 0.9).float().mean():.0%} of the time")

    figure, (left, middle, right) = plt.subplots(1, 3, figsize=(14, 4.2), layout="constrained")
    left.plot(losses, linewidth=0.5)
    left.set(xlabel="step", title="Negative log likelihood")
    middle.scatter(noise, errors, s=4, color="0.6", label="actual")
    middle.scatter(noise, expected, s=4, label="expected by the law")
    middle.set(xlabel="marker noise", ylabel="degrees", ylim=(0, 120), title="Error of the mode")
    middle.legend(markerscale=3)
    right.plot([0, 1], [0, 1], "k:")
    right.plot(masses.sort().values, torch.linspace(0, 1, len(masses)))
    right.set(xlabel="mass of the region", ylabel="share of truths inside", title="Calibration")
    save_figure(figure, arguments, "rotation_regression")


if __name__ == "__main__":
    main()
