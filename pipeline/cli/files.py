"""The commands on files: certificates, models, examples and the cache."""

from __future__ import annotations

import shlex
from collections import Counter
from contextlib import nullcontext
from dataclasses import asdict
from pathlib import Path

import click

from nnsbf.models.errors import InputError
from nnsbf.pipeline.wording.text import count, page, table

from . import options
from .console import progress_bar, show


@click.command()
@click.argument("certificate")
@click.option("--problem", "source", metavar="FILE", help="Also confirm that it is about this problem and model.")
@click.option("--set", "settings", metavar="KEY=VALUE", multiple=True, help="Change a key of that problem.")
@click.option("--strict", is_flag=True, help="Fail if anything is taken on trust.")
@click.option("--threads", type=click.IntRange(1, 1024), metavar="N", help="[default: all cores]")
@click.option("--scheduler", metavar="ADDRESS", help="Check on this dask.distributed cluster, which you then trust.")
@options.allow_pickle
@options.as_json
@options.quiet
def check(
    certificate: str,
    source: str | None,
    settings: tuple[str, ...],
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
      nnsbf check nnsbf-out/certificate.nc --problem pendulum
    """
    from nnsbf.bounds import Execution
    from nnsbf.bounds.runtime.cluster import connect
    from nnsbf.pipeline.problem_file import load_problem, parse_value
    from nnsbf.pipeline.wording.summary import claim, problem_facts
    from nnsbf.synthesis import CheckFailed, check_certificate
    from nnsbf.synthesis.barriers.digits import risk_text

    if settings and source is None:
        raise InputError("--set changes the problem to compare with: add --problem FILE")
    overrides = {key: parse_value(text) for key, text in (options.split_setting(item, "--set") for item in settings)}
    problem = None if source is None else load_problem(source, overrides, allow_pickle=allow_pickle)
    try:
        with connect(scheduler) if scheduler else nullcontext() as client, progress_bar(quiet) as bar:
            execution = Execution(threads or Execution().threads, progress=bar, client=client)
            verdict = check_certificate(certificate, problem, execution)
        if strict and verdict.trusted:
            raise CheckFailed(
                f"the certificate takes on trust {'; and '.join(verdict.trusted)}: "
                "make it again from a model that nnsbf can bound and compare, or leave out --strict"
            )
    except CheckFailed as failure:
        if as_json:
            show(True, {"valid": False, "reason": str(failure)}, "")
        raise
    stored = verdict.certificate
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
    }
    rows = [("Certified risk", f"at most {risk_text(stored.risk_bound)}"), *problem_facts(stored)]
    rows += [*(("Checked", text) for text in verdict.checked), *(("Taken on trust", text) for text in verdict.trusted)]
    proviso = ", provided that what it takes on trust is right" if verdict.trusted else ""
    show(as_json, fields, page(f"The certificate is valid{proviso}. {claim(stored)}", rows, verdict.notes))


@click.command()
@click.argument("certificate")
@click.option(
    "-o", "--output", metavar="FILE", default="report.html", show_default=True, help=".html, .png, .svg or .pdf."
)
@click.option(
    "--figure", metavar="NAME", help="For a picture file: barrier (the default), horizon, refinement or stages."
)
@click.option("--axes", metavar="A,B", help="The states on the map's axes, by name or number.")
@options.quiet
def report(certificate: str, output: str, figure: str | None, axes: str | None, quiet: bool) -> None:
    """Draw a certificate: one self-contained page, or one figure.

    \b
    Examples:
      nnsbf report nnsbf-out/certificate.nc -o report.html
      nnsbf report nnsbf-out/certificate.nc --figure horizon -o horizon.pdf
    """
    from nnsbf.pipeline.reporting import write_report
    from nnsbf.synthesis import load_certificate

    chosen = None if axes is None else [name.strip() for name in axes.split(",")]
    write_report(load_certificate(certificate), output, figure=figure, axes=chosen)
    show(False, None, f"Wrote {output}.")


@click.command()
@click.argument("model")
@click.option("-o", "--output", metavar="FILE", default="problem.yaml", show_default=True, help="Or - for stdout.")
@click.option("--env", metavar="NAME", help="Write the plant of this Gymnasium task, such as Pendulum-v1.")
@click.option("--normalization", metavar="FILE", help="A Stable-Baselines3 policy's VecNormalize file, or none.")
@click.option("--controller", is_flag=True, help="The model is a controller. [default: if its sizes differ]")
@click.option("--model-output", metavar="NAME", help="The model's output to use, or all. [default: its action]")
@click.option("--weights", metavar="FILE", help="The state dict for net.py:Name.")
@click.option("--inputs", type=click.IntRange(1), metavar="N", help="The model's inputs, if it does not say.")
@options.allow_pickle
def init(
    model: str,
    output: str,
    env: str | None,
    normalization: str | None,
    controller: bool,
    model_output: str | None,
    weights: str | None,
    inputs: int | None,
    allow_pickle: bool,
) -> None:
    """Write a commented problem file for a model.

    \b
    Examples:
      nnsbf init ppo_pendulum.zip --env Pendulum-v1
      nnsbf init policy.onnx --controller -o problem.yaml
    """
    from nnsbf.pipeline.storage.output import prepare_output, write_text

    from .template import problem_template

    if output != "-" and Path(output).exists():
        raise InputError(f"{output} exists already: move it away, or give another name with -o")
    text = problem_template(
        model,
        folder=Path(output).parent,
        controller=controller,
        output=model_output,
        weights=weights,
        inputs=inputs,
        allow_pickle=allow_pickle,
        env=env,
        normalization=normalization,
    )
    if output == "-":
        click.echo(text, nl=False)
        return
    write_text(prepare_output(output), text)
    advice = "Look over its disturbance and property" if env else "Put in your own sets and noise"
    show(False, None, f"Wrote {output}. {advice}, then: nnsbf run {shlex.quote(output)}")


@click.command()
@click.argument("name", required=False)
@click.argument("folder", required=False)
@click.option("-o", "--output", metavar="DIR", help="The same as FOLDER.")
@options.as_json
def examples(name: str | None, folder: str | None, output: str | None, as_json: bool) -> None:
    """List the built-in examples, or copy one to a folder.

    \b
    Examples:
      nnsbf examples
      nnsbf examples pendulum-controller -o my-study
    """
    from nnsbf.models.examples import copy_example, example_description, example_names

    if name is None:
        described = {known: example_description(known) for known in example_names()}
        show(as_json, {"examples": described}, table(list(described.items())))
        return
    copies = [str(path) for path in copy_example(name, output or folder or ".")]
    show(as_json, {"files": copies}, f"Wrote {', '.join(copies)}. Try: nnsbf run {shlex.quote(copies[0])}")


@click.command()
@click.argument("file")
@click.option("--weights", metavar="FILE", help="The state dict for net.py:Name.")
@options.allow_pickle
@options.as_json
def inspect(file: str, weights: str | None, allow_pickle: bool, as_json: bool) -> None:
    """Describe a model, or a problem, bounds, kernel or certificate file.

    \b
    Example:
      nnsbf inspect nnsbf-out/certificate.nc
    """
    from .inspection import describe, facts_text

    facts = describe(file, weights=weights, allow_pickle=allow_pickle)
    show(as_json, facts, page(file, facts_text(facts)))
    if "problem" in facts:
        raise InputError(facts["problem"])


@click.command()
@click.argument("action", type=click.Choice(["list", "prune", "clear"]), default="list")
@click.option(
    "--limit", type=click.FloatRange(0), metavar="GB", help="For prune. [default: NNSBF_CACHE_LIMIT_GB, or 5]"
)
@options.cache_dir
@options.as_json
def cache(action: str, limit: float | None, cache_dir: str | None, as_json: bool) -> None:
    """List, prune or clear the cache.

    \b
    Examples:
      nnsbf cache
      nnsbf cache prune --limit 1
    """
    from nnsbf.pipeline.storage.cache import Cache

    store = Cache(cache_dir, limit)
    removed = [] if action == "list" else store.prune(0 if action == "clear" else None)
    entries = store.entries()
    sizes, counts = Counter[str](), Counter(entry.kind for entry in entries)
    for entry in entries:
        sizes[entry.kind] += entry.size
    listed = [{"path": str(entry.path), "kind": entry.kind, "bytes": entry.size} for entry in entries]
    fields = {"folder": str(store.folder), "bytes": sizes.total(), "entries": listed, "removed": len(removed)}
    headline = f"{store.folder} holds {sizes.total() / 1e6:,.1f} MB of at most {store.limit / 1e6:,.0f} MB."
    rows = [(kind, f"{count(number, 'file')}, {sizes[kind] / 1e6:,.1f} MB") for kind, number in counts.items()]
    show(as_json, fields, page(headline, rows, [] if action == "list" else [f"Removed {count(len(removed), 'file')}."]))
