"""The command `check`. It is apart from the others so that it loads little besides the checker."""

from __future__ import annotations

from contextlib import AbstractContextManager, nullcontext
from dataclasses import asdict
from typing import Any

import click

from nnsbf.models.errors import InputError
from nnsbf.pipeline.wording.text import page

from . import flags
from .console import progress_bar, show


@click.command()
@click.argument("certificate")
@click.option("--problem", "source", metavar="FILE", help="Also confirm that it is about this problem and model.")
@click.option("--set", "settings", metavar="KEY=VALUE", multiple=True, help="Change a key of that problem.")
@flags.require
@click.option("--strict", is_flag=True, help="Fail if anything is taken on trust.")
@click.option("--threads", type=click.IntRange(1, 1024), metavar="N", help="[default: all cores]")
@click.option("--scheduler", metavar="ADDRESS", help="Check on this dask.distributed cluster, which you then trust.")
@flags.allow_pickle
@flags.as_json
@flags.quiet
def check(
    certificate: str,
    source: str | None,
    settings: tuple[str, ...],
    require: float | None,
    strict: bool,
    threads: int | None,
    scheduler: str | None,
    allow_pickle: bool,
    as_json: bool,
    quiet: bool,
) -> None:
    """Verify a certificate again, with no solver and no cache.

    \b
    Example:
      nnsbf check nnsbf-out/certificate.nc --problem pendulum --require 0.99
    """
    from nnsbf.bounds import Execution
    from nnsbf.pipeline.wording.claim import claim, problem_facts, recorded_facts, requirement_fact
    from nnsbf.synthesis import CheckFailed, check_certificate
    from nnsbf.synthesis.barriers.digits import risk_text
    from nnsbf.synthesis.barriers.result import require_safety

    require_safety(require)
    if settings and source is None:
        raise InputError("--set changes the problem to compare with: add --problem FILE")
    problem = None if source is None else _problem(source, settings, allow_pickle)
    try:
        with _connected(scheduler) if scheduler else nullcontext() as client, progress_bar(quiet) as bar:
            execution = Execution(threads or Execution().threads, progress=bar, client=client)
            verdict = execution.enforce(lambda: check_certificate(certificate, problem, execution))
        if strict and verdict.trusted:
            raise CheckFailed(
                f"the certificate takes on trust {'; and '.join(verdict.trusted)}: "
                "make it again from a model that nnsbf can bound and compare, or leave out --strict"
            )
    except CheckFailed as failure:
        if as_json:
            show(True, {"valid": False, "reason": str(failure)}, "")
        raise
    stored = verdict.shown or verdict.certificate
    fields = {
        "valid": True,
        "risk_bound": stored.risk_bound,
        "safety_bound": stored.result.safety_bound,
        "horizon": stored.spec.horizon,
        "method": stored.result.method,
        "checked": verdict.checked,
        "trusted": verdict.trusted,
        "networks": [asdict(network) for network in stored.networks],
        "comparisons": stored.comparisons,
        "notes": verdict.notes,
        "recorded": verdict.recorded,
    }
    rows = [("Certified risk", f"at most {risk_text(stored.risk_bound)}"), *problem_facts(stored)]
    rows += [*(("Checked", text) for text in verdict.checked), *(("Taken on trust", text) for text in verdict.trusted)]
    met = require is None or verdict.proves(require)
    if require is not None:
        fields["require"] = {"safety": require, "proved": met}
        fields["proved_share"] = share = verdict.proved_share(require)
        rows.append(requirement_fact(require, met, share))
    proviso = ", provided that what it takes on trust is right" if verdict.trusted else ""
    known = [note for note in verdict.notes if note not in verdict.recorded]
    shortfall = "" if met else f", but it does not prove safety ≥ {require}"
    verified = page(f"The certificate is valid{proviso}{shortfall}. {claim(stored)}", rows, known)
    recorded = page("The file also records this, which cannot be checked:", recorded_facts(stored), verdict.recorded)
    show(as_json, fields, f"{verified}\n\n{recorded}")
    if not met:
        click.get_current_context().exit(1)


def _problem(source: str, settings: tuple[str, ...], allow_pickle: bool) -> Any:
    from nnsbf.pipeline.problem_file import load_problem, parse_value

    overrides = {key: parse_value(text) for key, text in (flags.split_setting(item, "--set") for item in settings)}
    return load_problem(source, overrides, allow_pickle=allow_pickle)


def _connected(scheduler: str) -> AbstractContextManager[Any]:
    from nnsbf.bounds.runtime.cluster import connect

    return connect(scheduler)
