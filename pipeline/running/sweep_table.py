"""What a sweep returns: one row for each setting, as text, CSV or JSON."""

from __future__ import annotations

import html
import json
import math
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from nnsbf.pipeline.storage.output import csv_text, prepare_output, write_text
from nnsbf.pipeline.wording.text import table
from nnsbf.synthesis.barriers.digits import risk_text, safety_text

Row = dict[str, Any]

RANKINGS = ("risk", "margin")
_COLUMNS = ("risk_bound", "safety_bound", "simulated_risk", "method", "cells", "seconds", "error")
_MARGIN_COLUMNS = ("proved_scale", "refuted_scale", "risk_bound", "seconds", "error")


@dataclass(frozen=True, repr=False)
class SweepTable:
    """A row has its ``settings``, and then either a run's JSON fields or an ``error``, and an ``exit_status``.

    ``rank`` is what the rows are sorted by, if anything. For "margin", they have a margin's fields and not a run's.
    """

    rows: list[Row]
    rank: str | None = None

    @property
    def exit_status(self) -> int:
        return max((int(row["exit_status"]) for row in self.rows), default=0)

    def to_json(self) -> dict[str, Any]:
        return {"results": self.rows}

    def to_csv(self) -> str:
        """Numbers in full."""
        return csv_text(self._cells(False))

    def save(self, path: str | Path) -> None:
        """As JSON if the name ends in .json, else as CSV."""
        is_json = Path(path).suffix.lower() == ".json"
        write_text(prepare_output(path), json.dumps(self.to_json(), indent=2) + "\n" if is_json else self.to_csv())

    def _cells(self, short: bool) -> list[list[str]]:
        keys = list(self.rows[0]["settings"]) if self.rows else []
        names = ("rank",) * bool(self.rank) + (_MARGIN_COLUMNS if self.rank == "margin" else _COLUMNS)
        columns = [name for name in names if name not in keys and (not short or any(name in row for row in self.rows))]
        lines = [[*keys, *columns]]
        for row in self.rows:
            values = {name: value for name, value in row.items() if value is not None}
            if "simulated_risk" in values:
                estimate = row["simulated_risk"]["estimate"]
                values["simulated_risk"] = f"{estimate:.3g}" if short else estimate
            if short and "risk_bound" in values:
                values |= {"risk_bound": risk_text(row["risk_bound"]), "safety_bound": safety_text(row["risk_bound"])}
            if short and "seconds" in values:
                values["seconds"] = f"{row['seconds']:.2f}"
            lines.append([*map(str, row["settings"].values()), *(str(values.get(name, "")) for name in columns)])
        return lines

    def __repr__(self) -> str:
        return table(self._cells(True))

    def _repr_html_(self) -> str:
        rows = ("".join(f"<td>{html.escape(cell)}</td>" for cell in row) for row in self._cells(True))
        return f"<table>{''.join(f'<tr>{row}</tr>' for row in rows)}</table>"


def ranked(rows: list[Row], by: str) -> list[Row]:
    """The best first, each with its ``rank``. What is proved decides, then the simulation; equal rows share a rank."""

    def score(row: Row) -> tuple[float, float]:
        if by == "margin":
            return -(row["proved_scale"] or 0.0), -(row["refuted_scale"] or math.inf)
        return row["risk_bound"], row.get("simulated_risk", {}).get("estimate", 1.0)

    ordered, ranks = sorted((row for row in rows if "risk_bound" in row), key=score), dict[tuple[float, float], int]()
    ordered = [{"rank": ranks.setdefault(score(row), number), **row} for number, row in enumerate(ordered, 1)]
    return ordered + [{"rank": None, **row} for row in rows if "risk_bound" not in row]
