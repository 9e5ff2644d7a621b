"""Every tuned number of value iteration. They decide how tight a bound is and how soon it comes, never if it holds."""

from __future__ import annotations

from dataclasses import dataclass


@dataclass
class Settings:
    # The scheme
    power: int = 8  # this root of a normal tail is nearly linear where the tail is about 1e-2 to 1e-3
    overshoot: float = 2.0  # κ of Lemma 4: with less, fronts march; with more, values above 1 leak into expectations
    most_reads: int = 2048  # nodes under one cell's image; wider images would take nearly all the time

    # Expectations
    pad_mass: float = 0.02  # from farther outside a window, noise returns less often than this
    tail_samples: int = 256  # in each cell, for the mass past a window's end, which moves by one of these parts
    tail_points: int = 1 << 16  # for all cells together
    draw_samples: int = 64  # in each cell of a draw
    draw_tempering: float = 0.15  # a draw's cells are as dense as its law, to this power
    draw_step: float = 0.85  # cells by which an image moves over a central cell of a draw
    most_draw_cells: int = 256
    start_cells: int = 1 << 17  # over the initial set, for its mean or its share that is proved
    single_atoms: int = 16  # a discrete law with no more values than this has a cell for each

    # Domains
    given_away: float = 3e-3  # of the best bound so far: the risk of rare paths that a plan may leave out
    most_given_away: float = 1e-5
    covered: float = 2e-3  # pilots are taken to cover all but this mass of their own law
    blur: float = 0.45  # cells of noise at each composition, by which pilots imitate interpolation
    pushes: tuple[float, float] = (0.3, 1.2)
    jitters: tuple[float, ...] = (0.3, 0.5, 0.8, 1.2)
    tempering: float = 0.5
    turning: float = 0.05
    margins: tuple[float, float] = (4.0, 9.0)  # cells around the pilots, if the edge costs nothing and everything
    widest_hole: int = 4  # bins between two that hold pilots, which are taken to be empty by chance
    transient_steps: int = 100  # with more, all steps share one domain
    pilot_steps: int = 400  # of a pilot that has not arrived
    settled_steps: int = 80  # of a pilot that has no target
    pilot_share: float = 0.08  # of a refinement's work
    pilots: tuple[int, int] = (400, 40_000)

    # Refinement
    groups: int = 8  # of steps, each with a lattice of its own
    first_cells: int = 500  # across the pilots of a step
    growth: float = 4.0  # of the work, from one refinement to the next
    leap: float = 6.0  # with time for fewer refinements of that size, the next one fills the time
    reserve: float = 0.12  # of the time, since seconds are hard to foresee
    doubts: tuple[float, float] = (0.15, 0.45)  # of the estimated errors, for a bound that is low and near 1
    passed_error: float = 0.1  # a state that never changes is not interpolated anew, so its error hardly adds up
    blurred_cells: int = 20
    resolving_cells: int = 40  # on each axis: if the time buys so many, value iteration is expected to win

    # Stage 1
    stage_one: tuple[float, float] = (0.15, 0.7)  # the least and the most work, beside that of the iteration
    stage_one_time: float = 0.35  # the most of the time left that is planned for it
    fine_remainder: float = 0.01  # in cells: a region with less is not split
    wide_remainder: float = 30.0  # in cells: more is no worse
    bold_visits: float = 0.3  # the weight of bold pilots beside guided ones
    unseen_visits: float = 0.1
    spilled_visits: float = 0.2
    most_parts: int = 16  # of the range of an adversary's choice


SETTINGS = Settings()
