"""What each figure of the page shows, and what it does not."""

from __future__ import annotations

from nnsbf.pipeline.wording.text import count
from nnsbf.synthesis.barriers.digits import risk_text

from .barrier_map import shown_steps
from .charts import inherited
from .scene import PATHS, Scene
from .state_space import MOST_POINTS
from .style import TITLE_LENGTH


def barrier(scene: Scene) -> str:
    if scene.barrier.kind == "trivial":
        return f"No barrier was found, so there is none to draw. {runs(scene)}"
    return " ".join(filter(None, [_meaning(scene), _windows(scene), _slices(scene), runs(scene)]))


def _meaning(scene: Scene) -> str:
    shown, beta = "The colour" if len(scene.shown) == 2 else "The height", scene.certificate.result.beta
    scale = "The scale is logarithmic, and values beyond it are drawn at its ends."
    if scene.stepwise:
        return (
            f"{shown} at a state bounds the probability that a run which is there at that step becomes unsafe in the "
            f"steps left. The certified risk is the largest value over the initial set at step 0. {scale}"
        )
    growth = "" if beta is None else f", with β ≤ {risk_text(beta)}"
    return (
        f"{shown} is the barrier B, the same at every step. The risk from a safe state x is at most "
        f"B(x) + {scene.spec.steps:,} β{growth}, and η is the largest B over the initial set. {scale}"
    )


def _windows(scene: Scene) -> str:
    if all(scene.window(step).encloses(scene.spec.safe) for step in shown_steps(scene)):
        return ""
    return (
        "Each step's barrier covers a window of its own. The rest is given up: the proof counts a run that gets "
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
        text += (
            f" The red one, from the worst start found, was picked because it fails at step {len(scene.failing) - 1:,}."
        )
    if scene.spec.steps >= MOST_POINTS:
        text += f" Each is drawn through at most {MOST_POINTS} of its steps."
    return text


def history(scene: Scene) -> str:
    shadows = " An obstacle is met only where all states are in it at once." if scene.spec.obstacles else ""
    return f"The same runs, with each state against time and between its limits.{shadows}"


def horizon(scene: Scene) -> str:
    text = "The same certificate bounds the risk over every shorter horizon."
    if borrowed := int(inherited(scene.certificate).sum()):
        text += (
            f" For {count(borrowed, 'horizon')} it only repeats the bound of a longer one, because the barrier's "
            f"windows were chosen for {count(scene.spec.steps, 'step')}. That is valid, but a run with that "
            "--horizon may give a much smaller bound."
        )
    return text
