"""Why a search stops."""

from enum import StrEnum


class Stop(StrEnum):
    GIVEN_GRID = "given_grid"
    TARGET = "target_risk"
    CLOSE = "close_to_simulation"
    PROVED = "requirement_proved"
    REFUTED = "requirement_refuted"
    UNSAFE = "unsafe"
    ESCAPES = "escapes"
    NO_ENGINE = "no_engine"
    CONVERGED = "converged"
    TIME = "time_limit"
    MEMORY = "memory_limit"
    CLUSTER = "cluster_failed"
    INTERRUPTED = "interrupted"
