"""A simulation in plain words, which always say that it is no proof."""

from __future__ import annotations

from nnsbf.models.properties.specification import Specification
from nnsbf.synthesis.simulation.estimates import SimulatedRisk
from nnsbf.synthesis.simulation.sequential import CONFIRMED, UNDECIDED

from .advice import MOSTLY, failure_text
from .text import count, page


def simulation_page(simulated: SimulatedRisk, spec: Specification, rows: list[tuple[str, str]]) -> str:
    span = "an unbounded horizon" if spec.forever else count(spec.steps, "step")
    remarks = [failure_text(simulated, spec)] if simulated.estimate >= MOSTLY else []
    if (test := simulated.test) is None:
        return page(f"Simulated risk over {span}, an estimate and not a proof: {simulated}.", rows, remarks)
    headline = (
        f"By statistics, and not by proof: safety ≥ {test.safety} over {span} is {test.verdict} at "
        f"{100 * test.confidence:.12g}% confidence."
    )
    if test.verdict == UNDECIDED:
        remarks.append(_why_undecided(simulated))
    elif test.verdict == CONFIRMED:
        remarks.append("For a proof, use `nnsbf run` with the same --require.")
    return page(headline, [("Simulated risk", str(simulated)), ("Covers", test.covers), *rows], remarks)


def _why_undecided(simulated: SimulatedRisk) -> str:
    assert simulated.test is not None
    allowed = 1 - simulated.test.safety
    if simulated.undecided > allowed * simulated.runs:
        return "Too many runs had not ended when they were left, so simulation can only refute: give a finite horizon."
    if not allowed:
        return "No number of runs can confirm a safety of 1: require less."
    fix = "raise --runs, or leave it out" if simulated.test.stop == "runs" else "raise --time-limit"
    return f"The risk allowed, {allowed:.3g}, is still within the interval. More runs narrow it: {fix}."
