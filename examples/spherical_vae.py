"""A variational autoencoder whose latent is a point on the sphere, with a von Mises-Fisher guide.

The data are made here: pictures of a lit dome, whose only cause is the direction of the light.
Directions form a sphere, and the model has to find that from the pixels alone.
"""

import matplotlib.pyplot as plt
import pyro
import pyro.distributions as dist
import torch
from common import parse_arguments, save_figure
from pyro.infer import SVI, TraceMeanField_ELBO
from torch import nn
from tqdm import trange

import torchrandvec as rv

SIDE, NOISE, BATCH = 12, 0.1, 128


def render(light):
    """Noisy pictures, flattened. Each pixel is as bright as its normal is close to the light."""
    grid = torch.linspace(-0.7, 0.7, SIDE)
    xy = torch.cartesian_prod(grid, grid)
    normals = torch.cat([xy, (1 - xy.square().sum(1, keepdim=True)).sqrt()], 1)
    clean = torch.sigmoid(3 * light @ normals.T)
    return clean + NOISE * torch.randn_like(clean)


def network(inputs, outputs):
    return nn.Sequential(nn.Linear(inputs, 64), nn.SiLU(), nn.Linear(64, outputs))


class Autoencoder(nn.Module):
    def __init__(self):
        super().__init__()
        self.encoder, self.decoder = network(SIDE**2, 4), network(3, SIDE**2)

    def encode(self, pictures):
        direction, log_concentration = self.encoder(pictures - 0.5).split([3, 1], -1)
        loc = nn.functional.normalize(direction, dim=-1)
        return rv.VonMisesFisher(loc, log_concentration[..., 0].exp())

    def decode(self, z):
        return self.decoder(z).sigmoid()

    def model(self, pictures):
        pyro.module("autoencoder", self)
        with pyro.plate("pictures", len(pictures)):
            z = pyro.sample("z", rv.UniformSphere(3))
            pyro.sample("x", dist.Normal(self.decode(z), NOISE).to_event(1), obs=pictures)

    def guide(self, pictures):
        with pyro.plate("pictures", len(pictures)):
            pyro.sample("z", self.encode(pictures))


def main():
    arguments = parse_arguments(__doc__)
    autoencoder, lights = Autoencoder(), rv.UniformSphere(3)
    steps = 30 if arguments.short else 1500
    optimizer = pyro.optim.ClippedAdam({"lr": 0.005, "lrd": 0.1 ** (1 / steps), "clip_norm": 1e4})
    # This ELBO takes the divergence from the uniform prior in closed form.
    svi = SVI(autoencoder.model, autoencoder.guide, optimizer, TraceMeanField_ELBO())
    losses = [svi.step(render(lights.sample((BATCH,)))) / BATCH for _ in trange(steps, desc="SVI")]

    with torch.no_grad():
        light = lights.sample((2000,))
        pictures = render(light)
        posterior = autoencoder.encode(pictures)
        decoded = autoencoder.decode(posterior.loc)
    turn, _ = rv.polar(posterior.loc.T @ light)  # the latent is known only up to a rotation
    z = posterior.loc @ turn
    error = (z * light).sum(1).clamp(-1, 1).acos().rad2deg().median()
    print(f"Median angle between latent and light: {error:.1f} degrees")
    print(f"Median concentration: {posterior.concentration.median():.0f}")

    figure = plt.figure(figsize=(14, 4), layout="constrained")
    axes = figure.add_subplot(131)
    axes.plot(losses, linewidth=0.5)
    axes.set(xlabel="step", title="Negative ELBO per picture")
    axes = figure.add_subplot(132, projection="mollweide")
    axes.scatter(z[:, 1].atan2(z[:, 0]), z[:, 2].clamp(-1, 1).asin(), c=(light + 1) / 2, s=6)
    axes.set(title="The latent sphere, coloured by the true light", xticks=[], yticks=[])
    axes = figure.add_subplot(133)
    rows = torch.stack([pictures[:12], decoded[:12]]).view(2, 2, 6, SIDE, SIDE)
    tiles = nn.functional.pad(rows, (1, 1, 1, 1), value=1).permute(1, 0, 3, 2, 4)
    axes.imshow(tiles.reshape(4 * (SIDE + 2), -1), cmap="gray", vmin=0, vmax=1)
    axes.set_title("Pictures, each above its reconstruction")
    axes.set_axis_off()
    save_figure(figure, arguments, "spherical_vae")


if __name__ == "__main__":
    main()
