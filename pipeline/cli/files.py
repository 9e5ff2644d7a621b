"""The commands on files: certificates, models, examples and the cache."""

from __future__ import annotations

import shlex
from collections import Counter
from pathlib import Path

import click

from nnsbf.models.errors import InputError
from nnsbf.pipeline.wording.text import count, page, table

from . import options
from .console import show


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
@click.option("--env", metavar="NAME", help="Trace the plant of this environment: a Gymnasium id, or file.py:Name.")
@click.option("--env-argument", "arguments", metavar="KEY=VALUE", multiple=True, help="A keyword to make it with.")
@click.option("--plant", metavar="FILE", help="A learned plant (state, action) → state, for the model to control.")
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
    arguments: tuple[str, ...],
    plant: str | None,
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
      nnsbf init agent.zip --env robot.py:RobotEnv --normalization vecnormalize.pkl
      nnsbf init policy.onnx --controller -o problem.yaml
    """
    from nnsbf.pipeline.problem_file import parse_value
    from nnsbf.pipeline.storage.output import prepare_output, write_text

    from .template import problem_template

    if output != "-" and Path(output).exists():
        raise InputError(f"{output} exists already: move it away, or give another name with -o")
    keywords = [options.split_setting(item, "--env-argument") for item in arguments]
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
        arguments={key: parse_value(text) for key, text in keywords},
        plant=plant,
    )
    if output == "-":
        click.echo(text, nl=False)
        return
    write_text(prepare_output(output), text)
    advice = "Look over its noise, sets and horizon" if env else "Put in your own sets and noise"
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
