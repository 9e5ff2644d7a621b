"""Programs that were written for earlier releases still run, whichever engine now gives the best bound."""

import runpy
from pathlib import Path

PROGRAMS = Path(__file__).parent / "fixtures" / "programs"


def test_a_program_for_the_first_release(here):
    program = runpy.run_path(str(PROGRAMS / "for_251823b.py"))
    assert {fresh.barrier.kind for fresh, _ in program["RESULTS"].values()} > {"tube", "trivial"}
    for result in program["RESULTS"]["unsafe"]:  # the trivial barrier now also stands in where a search finds nothing
        program["use"](result, program["PROBLEMS"]["unsafe"])


def test_a_program_for_the_second_release(here):
    assert runpy.run_path(str(PROGRAMS / "for_e98e701.py"))["outcome"].path.is_file()
