"""Every tuned number of value iteration. They decide how tight a bound is and how soon it comes, never if it holds."""

from __future__ import annotations

from dataclasses import dataclass


@dataclass(frozen=True)
class Settings:
    # The scheme
    common_risks: tuple[float, float] = (1e-4, 1e-2)  # from these on, the power is 4 and then 2 instead of 8
    overshoot: float = 2.0  # κ of Lemma 4: with less, fronts march; with more, values above 1 leak into expectations
    most_reads: int = 2048  # nodes under one cell's image; wider images would take nearly all the time

    # Expectations
    pad_mass: float = 0.02  # from farther outside a window, noise returns less often than this
    tail_samples: int = 256  # in each cell, for the mass past a window's end, which moves by one of these parts
    tail_points: int = 1 << 16  # for all cells together
    draw_samples: int = 64  # in each cell of a draw
    draw_tempering: float = 0.15  # a draw's cells are as dense as its law, to this power
    draw_steps: tuple[float, float] = (0.85, 3.0)  # cells that an image moves over a draw's central cell; if bounded
    tail_cells: float = 1.3  # more, for an unbounded draw, whose outermost cells are wide
    most_draw_cells: int = 256
    start_cells: int = 1 << 17  # over the initial set, for its mean or its share that is proved
    single_atoms: int = 16  # a discrete law with no more values than this has a cell for each

    # Domains
    given_away: float = 3e-3  # of the best bound so far: the risk of rare paths that a plan may leave out
    most_given_away: float = 1e-5
    covered: float = 2e-3  # pilots are taken to cover all but this mass of their own law
    blur: float = 0.45  # cells of noise at each composition, by which pilots imitate interpolation
    pushes: tuple[float, float] = (0.3, 0.85)  # cells a step on bold pilots, if the edge costs nothing and everything
    crowd_cells: float = 8.0  # on a side of the bins in which bold pilots are counted
    spreading: float = 0.7  # 1 would give each such bin as many pilots
    thinnest: float = 1e-6  # pilots in a bin with less of their mass are not split further
    turning: float = 0.05  # the chance that a push turns in a step
    jitters: tuple[float, ...] = (0.3, 0.5, 0.8, 1.2)  # cells of noise on guided pilots, tried in turn
    focus: float = 1.0  # guided pilots set out in proportion to the bound to one more than this power
    tempering: float = 0.5  # the power of the unexplained share of a bound, by which later errors count less
    margins: tuple[float, float] = (3.0, 5.5)  # resolutions around the pilots, if the edge costs nothing and everything
    cheap_margins: tuple[float, float] = (0.02, 0.14)  # likewise, as shares of the pilots' width, for all axes together
    most_stretch: float = 6.0  # cells in one of those
    lonely_bins: float = 0.6  # the largest share of the bins with pilots that may have only one
    forgetting: float = 0.2  # how fast the edge is taken to be harmless, since a lower bound makes it matter again
    widest_hole: int = 4  # bins between two that hold pilots, which are taken to be empty by chance
    staying: float = 1.8  # pilots that cover only so many times a step's width in all might have lingered anywhere
    transient_steps: int = 100  # with more, all steps share one domain
    pilot_steps: int = 400  # of a pilot that has not arrived
    settled_steps: int = 80  # of a pilot that has no target
    pilot_share: float = 0.08  # of a refinement's work
    pilots: tuple[int, int] = (400, 40_000)

    # Refinement
    groups: int = 8  # of steps, each with a lattice of its own
    trials: tuple[int, int] = (200, 10)  # runs and octaves, to find the noise that each axis tolerates
    first_cells: int = 500  # across the pilots of a step
    growth: float = 4.0  # of the work, from one refinement to the next
    leap: float = 4.5  # the last refinement, which fills the time, should be about this much larger than the one before
    whole_preferred: float = 1.3  # running the last steps again also renews their domains and their stage 1
    reserve: float = 0.12  # of the time, since seconds are hard to foresee
    doubts: tuple[float, float] = (0.15, 0.45)  # of the estimated errors, for a bound that is low and near 1
    passed_error: float = 0.1  # a state that never changes is not interpolated anew, so its error hardly adds up
    blurred_cells: int = 20  # across the pilots: the coarsest lattice whose blur they imitate
    resolving_cells: int = 40  # on each axis: if the time buys so many, value iteration is expected to win

    # Stage 1
    stage_one: tuple[float, float] = (0.15, 8.0)  # the least and the most work, beside that of the iteration
    first_stage_one: float = 0.5  # before its error is known
    stage_one_time: float = 0.6  # the most of the time left that is planned for it
    fine_remainder: float = 0.01  # in cells: a region with less is not split
    wide_remainder: float = 30.0  # in cells: more is no worse
    bold_visits: float = 0.3  # the weight of bold pilots beside guided ones
    unseen_visits: float = 0.1  # of a pilot's, which a region gets where none went
    spilled_visits: float = 0.2  # of a region's visits, which each of its halves gets in any case
    most_parts: int = 16  # of the range of an adversary's choice


SETTINGS = Settings()
