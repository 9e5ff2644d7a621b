"""What each figure of the page shows, and what it does not."""

from __future__ import annotations

from nnsbf.pipeline.wording.text import count
from nnsbf.synthesis.barriers.digits import risk_text
from nnsbf.synthesis.barriers.tube import DRAWN

from .barrier_map import shown_steps
from .horizons import informative_horizons
from .scene import PATHS, Scene
from .state_space import MOST_POINTS
from .style import TITLE_LENGTH


def barrier(scene: Scene) -> str:
    if scene.barrier.kind == "trivial":
        return f"No barrier was found, so there is none to draw. {runs(scene)}"
    if scene.tube is not None:
        return f"{_tube(scene)} {runs(scene)}"
    return " ".join(filter(None, [_meaning(scene), _windows(scene), _slices(scene), runs(scene)]))


def part(scene: Scene) -> str:
    assert scene.part is not None
    text = (
        f"From each green start, safety ≥ {scene.part[0]} is proved. Of the others nothing is claimed: they may be "
        f"unsafe, or only unproved. `nnsbf check CERTIFICATE --require {scene.part[0]}` verifies the share."
    )
    if scene.hidden:
        text += (
            f" The share is of the whole set, and the figure is its slice at {', '.join(scene.held(scene.part_point))}."
        )
    return text


def _tube(scene: Scene) -> str:
    projected = ", projected on these states" if scene.hidden else ""
    return (
        f"At each step, the shaded box holds the sections of all tubes{projected}, with their Gaussian part drawn to "
        f"at most {DRAWN:g} standard deviations, and cut at the limits. The certified risk covers the runs that leave "
        "their tube, and those that fail in it. A box is wider than the slanted sections, and may reach an unsafe "
        "state that they do not."
    )


def _meaning(scene: Scene) -> str:
    shown, beta = "The colour" if len(scene.shown) == 2 else "The height", scene.certificate.result.beta
    scale = "The scale is logarithmic, and values beyond it are drawn at its ends."
    spec = scene.spec
    if scene.stepwise and not scene.horizon:
        fails = "becomes unsafe or never reaches the target" if spec.target else "ever becomes unsafe"
        return (
            f"{shown} at a state bounds the probability that a run from there {fails}. The certified risk is the "
            f"largest value over the initial set. {scale}"
        )
    if scene.stepwise:
        misses = " or misses the target" if spec.target else " or ends outside the final set" if spec.final else ""
        early = f" The proof needs only {count(scene.horizon or 0, 'step')}." if scene.horizon != spec.horizon else ""
        return (
            f"{shown} at a state bounds the probability that a run which is there at that step becomes unsafe{misses} "
            f"in the steps left.{early} The certified risk is the largest value over the initial set at step 0. {scale}"
        )
    steps = f"{scene.horizon:,}" if scene.horizon else "N"
    growth = "" if beta is None else f", with β ≤ {risk_text(beta)}"
    return (
        f"{shown} is the barrier B, the same at every step. The risk from a safe state x is at most "
        f"B(x) + {steps} β{growth}, and η is the largest B over the initial set. {scale}"
    )


def _windows(scene: Scene) -> str:
    if all(scene.window(step).encloses(scene.spec.safe) for step in shown_steps(scene)):
        return ""
    covers = "Each step's barrier covers a window of its own" if scene.horizon else "The barrier covers a window"
    return (
        f"{covers}. The rest is given up: the proof counts a run that gets "
        "there as failed, which does not mean that it is."
    )


def _slices(scene: Scene) -> str:
    if not scene.hidden:
        return ""
    through = "a simulated state" if scene.simulates else "the centre of the initial set"
    text = f"The barrier is sliced through {through}; the runs and the initial set are projected."
    held = [", ".join(scene.held(scene.point(step))) for step in shown_steps(scene)]
    if len(scene.shown) == 1 or max(map(len, held)) > TITLE_LENGTH:
        for step, states in zip(shown_steps(scene), held, strict=True):
            text += f" At step {step:,}, {states}." if scene.stepwise else f" Here, {states}."
    return text


def runs(scene: Scene) -> str:
    if not scene.simulates:
        return "A stored kernel has no dynamics, so there are no simulated runs."
    midpoint = "" if scene.certificate.dynamics else ", for the midpoint of the stored bounds,"
    text = f"The {PATHS} runs are simulated{midpoint} from the initial set, and are no part of the proof."
    if len(scene.failing):
        origin = ", from the worst start found," if scene.spec.start == "worst" else ""
        text += f" The red one{origin} was picked because it fails at step {len(scene.failing) - 1:,}."
    if scene.spec.target:
        text += " A run ends where it reaches the target."
    elif scene.duration != scene.spec.horizon:
        text += f" They show the first {count(scene.duration, 'step')}."
    if not all(law.random for law in (scene.certificate.noise.sources if scene.certificate.noise else ())):
        text += " In them, each interval takes one of its ends at random."
    if scene.duration > MOST_POINTS:
        text += f" Each is drawn through at most {MOST_POINTS} of its steps."
    return text


def history(scene: Scene) -> str:
    shadows = " An obstacle is met only where all states are in it at once." if scene.spec.obstacles else ""
    tube = "" if scene.tube is None else " The band holds all tubes. A thin one is enlarged, with the limits above it."
    return f"The same runs, with each state against time and between its limits.{tube}{shadows}"


def horizon(scene: Scene) -> str:
    spec, shown = scene.spec, informative_horizons(scene.certificate)
    text = "A bound holds for every shorter horizon too."
    if spec.target:
        text = "The risk is that of not having arrived safely by then, so a bound holds for every longer horizon too."
    elif spec.final:
        text = "Each bound is for being in the final set at that very step, and says nothing of other horizons."
    if not spec.forever and shown.size < spec.steps:
        text += (
            f" The figure shows {shown.size:,} of the {spec.steps:,} horizons. The others have no bound of their own: "
            "for one, run with that --horizon."
        )
    if (scene.certificate.result.risk_by_horizon[shown] == 0).any():
        text += " A bound of 0 is drawn at the foot of the axis."
    return text
