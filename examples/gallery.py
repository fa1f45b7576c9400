"""A gallery of draws: the simplex, the sphere, frames, rotations, and copulas with their tails."""

import matplotlib.pyplot as plt
import torch
from common import parse_arguments, save_figure
from PIL import Image
from tqdm import tqdm

import torchrandvec as rv

BLUE, ORANGE, GREEN, GREY = "#2166ac", "#e6611a", "#1b9e77", "#a9b1ba"
COLORS = BLUE, ORANGE, GREEN
TAIL = 0.03
# Columns: right, up and towards the viewer.
VIEW = rv.polar([[-0.62, -0.33, 0.71], [0.78, -0.26, 0.56], [0.0, 0.91, 0.42]])[0]
TILT = rv.polar([[1, 0.3, 0.1], [-0.3, 1, 0.45], [0, -0.45, 1]])[0]


def diagonal(*entries):
    return torch.tensor(entries, dtype=torch.float32).diag()


def dots(axes, points, color, alpha=0.55, size=2.2):
    axes.scatter(*points.T, s=size, color=color, alpha=alpha, linewidths=0)


def simplex(axes, count):
    corners = torch.tensor([[-1.1, -0.9], [1.1, -0.9], [0.0, 1.0]])
    axes.fill(*corners.T, facecolor="#f6f8fa", edgecolor=GREY, linewidth=0.8)
    dots(axes, rv.UniformSimplex(3).sample((count // 2,)) @ corners, GREY)
    laws = rv.Dirichlet([[14, 2.5, 3], [1.2, 9, 9], [6, 2, 22]])
    for points, color in zip(laws.sample((count // 3,)).unbind(1), COLORS):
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


def around_three_means(cls, concentrations):
    def draw(axes, count):
        means = torch.tensor([[-0.45, -0.3, 0.84], [0.5, 0.0, 0.87], [-0.1, 0.68, 0.73]]) @ VIEW.T
        laws = cls(torch.nn.functional.normalize(means), concentrations)
        globe(axes, zip(laws.sample((count // 2,)).unbind(1), COLORS))

    return draw


def bingham(axes, count):
    laws = rv.Bingham.from_eigen(TILT, [[0, -1, -150], [-70, -15, 0]])
    globe(axes, zip(laws.sample((count,)).unbind(1), (BLUE, ORANGE)))


def angular_central_gaussian(axes, count):
    variances = torch.tensor([[300, 150, 1.0], [1, 5, 140]])
    laws = rv.AngularCentralGaussian(TILT * variances[:, None] @ TILT.T)
    globe(axes, zip(laws.sample((count,)).unbind(1), COLORS))


def frames(law):
    """The three columns of each draw, and those of the mode."""

    def draw(axes, count):
        globe(axes, zip(law.sample((count,)).unbind(2), COLORS))
        facing = law.mode.T @ VIEW
        for tip, color in zip(facing * facing[:, 2:].sign(), COLORS):
            axes.plot([0, tip[0]], [0, tip[1]], color=color, linewidth=1.6, solid_capstyle="round")

    return draw


def lkj(axes, count):
    """The three correlations of a 3 x 3 matrix, as a point in space."""
    matrices = rv.LKJ(3, [0.05, 15]).sample((2 * count,))
    seen = 0.6 * matrices[..., [0, 0, 1], [1, 2, 2]] @ TILT.T @ VIEW
    dots(axes, seen[:, 0, :2], BLUE, alpha=0.35)
    dots(axes, seen[: count // 3, 1, :2], ORANGE)


def copula(law, label=None):
    """The first and last coordinates with normal marginals; draws in a joint tail stand out."""

    def draw(axes, count):
        u = law.sample((count,))[:, [0, -1]]
        in_tail = ((u < TAIL) | (u > 1 - TAIL)).all(1)
        z = torch.special.ndtri(u) / 3.9
        axes.add_patch(plt.Rectangle((-1, -1), 2, 2, fc="#f6f8fa", ec=GREY, linewidth=0.8))
        inside = (z.abs() < 1).all(1)
        dots(axes, z[inside & ~in_tail], BLUE, alpha=0.4)
        dots(axes, z[inside & in_tail], ORANGE, alpha=0.9, size=4)
        text = tail_dependence(law) if label is None else label
        axes.text(0.94, -0.94, text, ha="right", va="bottom", fontsize=7, color="#57606a")

    return draw


def tail_dependence(law):
    lower, upper = (each[0, 1] for each in law.tail_dependence())
    return f"tail dependence\nlower {lower:.2f}\nupper {upper:.2f}"


def main():
    arguments = parse_arguments(__doc__)
    count = 600 if arguments.short else 3000
    correlation = [[1, 0.5**0.5], [0.5**0.5, 1]]  # Kendall's tau is 1/2 in each single family
    turned = rv.RotatedCopula(rv.GumbelCopula(2), [0])
    vine = rv.VineCopula(
        [
            ((0, 1), (), rv.ClaytonCopula(6)),
            ((1, 2), (), rv.GumbelCopula(1.4)),
            ((0, 2), (1,), rv.JoeCopula(8)),
        ]
    )
    panels = {
        "Dirichlet, uniform simplex": simplex,
        "LKJ correlations": lkj,
        "von Mises-Fisher": around_three_means(rv.VonMisesFisher, [25, 80, 300]),
        "Power spherical": around_three_means(rv.PowerSpherical, [15, 400, 100]),
        "Bingham": bingham,
        "Angular central Gaussian": angular_central_gaussian,
        "Matrix Bingham frames": frames(rv.MatrixBingham([3, 2, 0], diagonal(25, 12, 0))),
        "Matrix Fisher rotations": frames(rv.MatrixFisher(diagonal(4, 4, 200))),
        "Isotropic Gaussian rotations": frames(rv.IsotropicGaussianSO3(torch.eye(3), 0.13)),
        "Gaussian copula": copula(rv.GaussianCopula(correlation)),
        "t copula, df 2": copula(rv.TCopula(2, correlation)),
        "Frank copula": copula(rv.FrankCopula(5.736)),
        "Clayton copula": copula(rv.ClaytonCopula(2)),
        "Survival Clayton": copula(rv.SurvivalCopula(rv.ClaytonCopula(2))),
        "Gumbel copula": copula(rv.GumbelCopula(2)),
        "Joe copula": copula(rv.JoeCopula(2.856)),
        "Rotated Gumbel": copula(turned, label=""),
        "Vine copula": copula(vine, label="two of three\ncoordinates"),
    }
    figure, grid = plt.subplots(3, 6, figsize=(12.6, 6.7), layout="constrained")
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
