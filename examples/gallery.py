"""A gallery of draws: the simplex, the sphere, frames, and copulas with their tails."""

import matplotlib.pyplot as plt
import torch
from common import parse_arguments, save_figure
from PIL import Image
from tqdm import tqdm

import torchrandvec as rv

BLUE, ORANGE, GREEN, GREY = "#2166ac", "#e6611a", "#1b9e77", "#a9b1ba"
TAIL = 0.03
# Columns: right, up and towards the viewer.
VIEW = rv.polar([[-0.62, -0.33, 0.71], [0.78, -0.26, 0.56], [0.0, 0.91, 0.42]])[0]


def dots(axes, points, color, alpha=0.55, size=2.2):
    axes.scatter(*points.T, s=size, color=color, alpha=alpha, linewidths=0)


def simplex(axes, count):
    corners = torch.tensor([[-1.1, -0.9], [1.1, -0.9], [0.0, 1.0]])
    axes.fill(*corners.T, facecolor="#f6f8fa", edgecolor=GREY, linewidth=0.8)
    dots(axes, rv.UniformSimplex(3).sample((count // 2,)) @ corners, GREY)
    laws = rv.Dirichlet([[14, 2.5, 3], [1.2, 9, 9], [6, 2, 22]])
    for points, color in zip(laws.sample((count // 3,)).unbind(1), (BLUE, ORANGE, GREEN)):
        dots(axes, points @ corners, color)


def globe(axes, clouds):
    """Unit vectors on a sphere with meridians and parallels; the far side is faint."""
    axes.add_patch(plt.Circle((0, 0), 1, facecolor="#f6f8fa", edgecolor=GREY, linewidth=0.8))
    turn = torch.linspace(0, 2 * torch.pi, 181)
    for angle in torch.arange(6) * torch.pi / 6:
        meridian = [turn.sin() * angle.cos(), turn.sin() * angle.sin(), turn.cos()]
        parallel = [turn.cos() * angle.sin(), turn.sin() * angle.sin(), angle.cos().expand(181)]
        for curve in (meridian, parallel):
            x, y, depth = (torch.stack(curve, 1) @ VIEW).T
            axes.plot(x, y.where(depth > 0, torch.nan), color=GREY, linewidth=0.35, zorder=1)
    for points, color in clouds:
        seen = points @ VIEW
        dots(axes, seen[seen[:, 2] < 0, :2], color, alpha=0.07)
        dots(axes, seen[seen[:, 2] > 0, :2], color)


def von_mises_fisher(axes, count):
    means = torch.tensor([[-0.45, -0.3, 0.84], [0.5, 0.0, 0.87], [-0.1, 0.68, 0.73]]) @ VIEW.T
    laws = rv.VonMisesFisher(torch.nn.functional.normalize(means), [25, 80, 300])
    globe(axes, zip(laws.sample((count // 2,)).unbind(1), (BLUE, ORANGE, GREEN)))


def bingham(axes, count):
    tilt = rv.polar([[1, 0.3, 0.1], [-0.3, 1, 0.45], [0, -0.45, 1]])[0]
    laws = rv.Bingham.from_eigen(tilt, [[0, -1, -150], [-70, -15, 0]])
    globe(axes, zip(laws.sample((count,)).unbind(1), (BLUE, ORANGE)))


def frames(axes, count):
    matrix = torch.diag(torch.tensor([25.0, 12.0, 0.0]))
    law = rv.MatrixBingham([3, 2, 0], matrix)
    draws = law.sample((count,))
    globe(axes, zip(draws.unbind(2), (BLUE, ORANGE, GREEN)))
    facing = law.mode.T @ VIEW
    for tip, color in zip(facing * facing[:, 2:].sign(), (BLUE, ORANGE, GREEN)):
        axes.plot([0, tip[0]], [0, tip[1]], color=color, linewidth=1.6, solid_capstyle="round")


def copula(law):
    """Draws with normal marginals; those in a joint tail stand out."""

    def draw(axes, count):
        u = law.sample((count,))
        in_tail = (u < TAIL).all(1) | (u > 1 - TAIL).all(1)
        z = torch.special.ndtri(u) / 3.9
        axes.add_patch(plt.Rectangle((-1, -1), 2, 2, fc="#f6f8fa", ec=GREY, linewidth=0.8))
        inside = (z.abs() < 1).all(1)
        dots(axes, z[inside & ~in_tail], BLUE, alpha=0.4)
        dots(axes, z[inside & in_tail], ORANGE, alpha=0.9, size=4)
        lower, upper = (each[0, 1] for each in law.tail_dependence())
        label = f"tail dependence\nlower {lower:.2f}\nupper {upper:.2f}"
        axes.text(0.94, -0.94, label, ha="right", va="bottom", fontsize=7, color="#57606a")

    return draw


def main():
    arguments = parse_arguments(__doc__)
    count = 600 if arguments.short else 3000
    correlation = [[1, 0.5**0.5], [0.5**0.5, 1]]  # Kendall's tau is 1/2 in all four
    panels = {
        "Dirichlet and uniform simplex": simplex,
        "von Mises-Fisher": von_mises_fisher,
        "Bingham": bingham,
        "Matrix Bingham frames": frames,
        "Gaussian copula": copula(rv.GaussianCopula(correlation)),
        "t copula, df 2": copula(rv.TCopula(2, correlation)),
        "Clayton copula": copula(rv.ClaytonCopula(2)),
        "Survival Clayton": copula(rv.SurvivalCopula(rv.ClaytonCopula(2))),
    }
    figure, grid = plt.subplots(2, 4, figsize=(8.8, 4.7), layout="constrained")
    for axes, (title, draw) in zip(grid.flat, tqdm(panels.items(), desc="Panels")):
        draw(axes, count)
        axes.set(xlim=(-1.12, 1.12), ylim=(-1.04, 1.04), aspect="equal")
        axes.set_title(title, fontsize=10, color="#24292f")
        axes.set_axis_off()
    save_figure(figure, arguments, "gallery")
    path = arguments.out / "gallery.png"
    Image.open(path).convert("RGB").quantize(255).save(path, optimize=True)  # a third of the size


if __name__ == "__main__":
    main()
