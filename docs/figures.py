"""Draw the pictures of method.md and tube.md, beside this script. Each is computed from its lemma's formulas.

python docs/figures.py
"""

from __future__ import annotations

import io
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle
from PIL import Image
from scipy.spatial import ConvexHull
from scipy.special import ndtr

GREY, BLUE, ORANGE, GREEN, PALE = "#444444", "#0072b2", "#d55e00", "#009e73", "#e8eef4"
SQUARE = np.array([[-1, -1], [1, -1], [1, 1], [-1, 1]])


def root(left: Axes, right: Axes) -> None:
    power, nodes, x = 8, np.arange(-6.0, 1, 2), np.linspace(-6, 0, 400)
    through_roots = np.interp(x, nodes, ndtr(nodes) ** (1 / power))
    left.semilogy(x, ndtr(x), color=GREY, linewidth=4, alpha=0.4, label="the risk V")
    left.semilogy(x, np.interp(x, nodes, ndtr(nodes)), color=ORANGE, label="chords of V")
    left.semilogy(x, through_roots**power, color=BLUE, label="chords of its root, to the power 8")
    left.plot(nodes, ndtr(nodes), "o", color=GREY)
    left.set(xlabel="state, in standard deviations from the unsafe set", ylabel="risk")
    right.plot(x, ndtr(x) ** (1 / power), color=GREY, linewidth=4, alpha=0.4, label="the eighth root of V")
    right.plot(nodes, ndtr(nodes) ** (1 / power), "o-", color=BLUE, label="its chords")
    right.set(xlabel="state", ylabel="root of the risk")


def outline(points: np.ndarray) -> np.ndarray:
    """``[x, corner]``: the convex hull of ``points[..., x]``."""
    flat = points.reshape(-1, 2)
    return flat[ConvexHull(flat).vertices].T


def image(left: Axes, right: Axes) -> None:
    """For the map ``c + A σ + bend · (σ₁² − 1/2)``, whose relaxation error is half of the bend."""
    centre, slopes, bend = np.array([2.5, 2.0]), np.array([[1.0, -0.35], [0.4, 0.6]]), np.array([0.2, 0.45])
    left.add_patch(Rectangle((1, 1), 4, 3, color=PALE, label="a region, with one Taylor model"))
    left.add_patch(Rectangle((2, 2), 1, 1, color=ORANGE, label="a cell"))
    side, ones = np.linspace(-1, 1, 30), np.ones(30)
    rim = np.hstack([[side, -ones], [ones, side], [-side, ones], [-ones, -side]]).T
    radii = np.abs(slopes).sum(axis=1) + bend / 2
    low, high = np.floor(centre - radii), np.ceil(centre + radii)
    read = np.meshgrid(*(np.arange(first, last + 1) for first, last in zip(low, high, strict=True)))
    curved = centre + rim @ slopes.T + np.outer(rim[:, 0] ** 2 - 0.5, bend)
    right.fill(*curved.T, color=ORANGE, label="the cell's image")
    widened = outline(centre + (SQUARE @ slopes.T)[:, None] + SQUARE * bend / 2)
    right.fill(*widened, fill=False, edgecolor=BLUE, label="c + A σ + δ")
    right.fill(*(centre + SQUARE * radii).T, fill=False, edgecolor=GREEN, linestyle="--", label="the box")
    right.plot(*(axis.ravel() for axis in read), "o", color=GREY, markersize=3, label="the nodes that are read")
    for ax, title in ((left, "the inputs of g"), (right, "its outputs")):
        ax.set(title=title, xticks=range(7), yticks=range(5), xlim=(-0.3, 6.3), ylim=(-0.3, 5.6))
        ax.tick_params(length=0, labelbottom=False, labelleft=False)
        ax.hlines(range(5), 0, 6, color="#cccccc", linewidth=0.5)
        ax.vlines(range(7), 0, 4, color="#cccccc", linewidth=0.5)
        ax.legend(loc="upper center", ncols=2, frameon=False)


def chords(ax: Axes) -> None:
    values, faces, error = np.array([0.1, 0.15, 0.55, 0.66, 0.72]), np.array([0.6, 3.5]), 0.3
    nodes, ends = np.arange(values.size), np.interp(faces, np.arange(values.size), values)
    ax.axvspan(*faces, color=PALE, label="the box around the image")
    ax.plot(nodes, values, "o-", color=GREY, label="a line of L")
    ax.plot(faces, ends, ":", color=ORANGE, label="step 2: the chord")
    for node in nodes[(faces[0] < nodes) & (nodes < faces[1])]:
        share = (node - faces[0]) / np.ptp(faces)
        weights = np.array([1 - share, share])
        ends = ends + max(values[node] - weights @ ends, 0) * weights / (weights @ weights)
    ax.plot(faces, ends, "--", color=GREEN, label="step 3: raised over the nodes")
    ax.plot(
        faces, ends + error * np.ptp(ends) / np.ptp(faces), "s-", color=BLUE, label="step 4: M, raised by slope × e"
    )
    ax.set(xlabel="axis y, in cells", ylabel="root of the risk", xticks=nodes, xlim=(-0.1, 6.2))
    ax.legend(loc="lower right", frameon=False)


def twist(left: Axes, right: Axes) -> None:
    slopes, mixed = np.array([[0.75, -0.25], [0.55, 0.45]]), -0.12

    def majorant(y: np.ndarray, z: np.ndarray) -> np.ndarray:
        return 0.5 + 0.1 * y + 0.1 * z + mixed * y * z

    y, z = np.meshgrid(*[np.linspace(-1, 1, 60)] * 2)
    corners = slopes @ np.array([[-1, 1, 1, -1], [-1, -1, 1, 1]])
    left.contourf(y, z, majorant(y, z), 10, cmap="Greys", alpha=0.35)
    left.fill(*corners, fill=False, edgecolor=BLUE, label="the cell's image")
    left.plot(*corners, "o", color=BLUE)
    left.plot(*corners[:, :2], color=ORANGE, linewidth=3, label="the edge at the right")
    left.set(xlabel="axis y", ylabel="axis z", xticks=[], yticks=[], title="M on the box", ylim=(-1.05, 1.45))
    left.legend(loc="upper center", ncols=2, frameon=False)
    sigma = np.linspace(-1, 1, 100)
    along = majorant(*(slopes @ [sigma, -np.ones_like(sigma)]))
    right.plot(sigma, along, color=ORANGE, linewidth=3, label="φ: M along the edge")
    right.plot([-1, 1], along[[0, -1]], "o:", color=GREY, label="the chord between the corners")
    right.plot([-1, 1], along[[0, -1]] - mixed * slopes[:, 0].prod(), "s-", color=BLUE, label="plus the twist")
    right.set(xlabel="σ, along the cell", xticks=[-1, 0, 1])


def mixing(ax: Axes) -> None:
    corners, overshoot, share = np.array([0.4, 3.4]), 2.0, np.linspace(0, 1, 200)
    theta = overshoot * (1 - corners[0]) / (corners[1] - 1)
    front = np.minimum(np.interp(share, [0, 1], corners) - 0.08, 1)
    ax.plot(share, front, color=GREY, linewidth=4, alpha=0.4, label="u, with a front in the cell")
    ax.plot([0, 1], corners, "o:", color=ORANGE, label="the corner values v")
    ax.plot(
        [0, 1], theta * corners + 1 - theta, "s-", color=BLUE, label="θ v + (1 − θ): it reaches 1 at the same place"
    )
    ax.set(xlabel="share of the way across the cell", ylabel="root of the risk", yticks=range(4))


def lift(ax: Axes) -> None:
    values, segment = np.array([0.1, 0.1, 0.7, 0.8, 0.9]), np.array([1.4, 2.4])
    nodes, quarters = np.arange(values.size), np.arange(4 * values.size - 3) / 4
    kinks = np.pad(np.maximum(-np.diff(values, 2), 0), 1)
    larger = np.maximum(kinks[np.floor(quarters).astype(int)], kinks[np.ceil(quarters).astype(int)])
    lifted = np.interp(quarters, nodes, values) + np.where(quarters % 1, larger / 4, 0)
    ax.axvspan(*segment, color=PALE, label="a cell, shifted by the noise s")
    ax.plot(nodes, values, "o-", color=GREY, label="the line f, with a concave kink at 2")
    ax.plot(quarters, lifted, ".-", color=GREEN, linewidth=1, label="the lifted line F")
    ax.plot(
        segment, np.interp(segment, nodes, values), "s:", color=ORANGE, label="the chord of f passes under the kink"
    )
    ax.plot(segment, np.interp(segment, quarters, lifted), "s-", color=BLUE, label="the chord of F lies above f")
    ax.set(xlabel="the noise's axis, in cells", ylabel="root of the risk", xticks=nodes, xlim=(0.4, 4.1))
    ax.legend(loc="lower right", frameon=False)


def tube(ax: Axes) -> None:
    """A linear map that turns and contracts, with a residual of a fixed size."""
    slopes, residual, std, radius = np.array([[0.84, 0.4], [-0.4, 0.84]]), 0.012, 0.022, 4.0
    centre, generators, covariance = np.array([-1.6, 0.0]), np.diag([0.1, 0.16]), np.zeros((2, 2))
    angles, rng = np.linspace(0, 2 * np.pi, 120), np.random.default_rng(0)
    directions = np.stack([np.cos(angles), np.sin(angles)], axis=1)
    runs = centre + rng.uniform(-1, 1, (40, 2)) @ generators
    for step in range(6):
        zonotope = centre + np.sign(directions @ generators) @ generators.T
        spread = directions @ covariance
        ellipse = radius * spread / np.sqrt((spread * directions).sum(axis=1, keepdims=True) + 1e-30)
        labels = ["S: the zonotope plus the ellipsoid E", "C: the zonotope", "runs"] if step == 1 else [None] * 3
        ax.fill(*outline(zonotope + ellipse), facecolor=PALE, edgecolor=BLUE, label=labels[0])
        ax.fill(*outline(zonotope), fill=False, edgecolor=ORANGE, label=labels[1])
        ax.plot(*runs.T, ".", color=GREY, markersize=2, label=labels[2])
        ax.annotate(f"step {step}", (1 + 0.46 / np.linalg.norm(centre)) * centre, ha="center", va="center")
        centre, generators = slopes @ centre, np.hstack([slopes @ generators, residual * np.eye(2)])
        covariance = slopes @ covariance @ slopes.T + std**2 * np.eye(2)
        runs = runs @ slopes.T + rng.normal(0, std, runs.shape)
    ax.set(xticks=[], yticks=[], xlim=(-2.4, 2.1), ylim=(-0.4, 1.8), aspect="equal")
    ax.legend(loc="lower center", frameon=False)


def main() -> None:
    for draw, panels in ((root, 2), (image, 2), (chords, 1), (twist, 2), (mixing, 1), (lift, 1), (tube, 1)):
        figure, drawn = Figure(figsize=(7.5 + 1.5 * (panels - 1), 3.4), layout="constrained"), io.BytesIO()
        draw(*figure.subplots(1, panels, squeeze=False)[0])
        for ax in figure.axes:
            ax.spines[["top", "right"]].set_visible(False)
            if ax.get_legend() is None:
                ax.legend(frameon=False)
        figure.savefig(drawn, dpi=100)
        small = Image.open(drawn).convert("RGB").quantize(method=Image.Quantize.MAXCOVERAGE)
        small.save(Path(__file__).with_name(f"{draw.__name__}.png"), optimize=True)


if __name__ == "__main__":
    main()
