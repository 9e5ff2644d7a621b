"""The manual: its commands and code run, its links lead somewhere, and it names the whole interface."""

import importlib
import re
import shlex
from pathlib import Path

import click
import pytest
import yaml
from command_line import PROBLEM, nnsbf

from nnsbf.pipeline import load_problem
from nnsbf.pipeline.cli import main

ROOT = Path(__file__).parents[1]
PAGES = {page.name: page for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]}
TEXTS = {name: page.read_text(encoding="utf-8") for name, page in PAGES.items()}
BLOCK = re.compile(r"^```(\w*)\n(.*?)^```$", re.MULTILINE | re.DOTALL)
SCHEDULER = "tcp://head:8786"


def without_figures(text):
    return re.sub(r"-?\d[\d.,]*(e-\d+)?", "#", text).split()


def headings(output):
    """A result's sentences, and the labels of its rows."""
    return {" ".join(without_figures(line.strip().split("  ")[0])) for line in output.splitlines()}


def run_block(language, code, names):
    """Returns what is printed. Lines that install or start something are left to `.ci/run` and to a fixture."""
    printed = ""
    if language == "python" and (named := re.match(r"# (\S+\.py)\n", code)):
        Path(named[1]).write_text(code, encoding="utf-8")
    elif language == "python":
        exec(code, names)
    elif language == "yaml" and (named := re.match(r"# (\S+\.yaml)\n", code)):
        if Path(named[1]).exists():  # the page shows what a command wrote
            assert yaml.safe_load(code) == yaml.safe_load(Path(named[1]).read_text(encoding="utf-8"))
        Path(named[1]).write_text(code, encoding="utf-8")
    elif language == "yaml":
        load_problem({key: PROBLEM[key] for key in PROBLEM.keys() - {"grid", "synthesis"}} | yaml.safe_load(code))
    elif language == "sh":
        for program, *arguments in (shlex.split(line, comments=True) for line in code.splitlines()):
            assert program in ("nnsbf", "make", "python3", "source", "pip", "dask")
            if program == "nnsbf":
                printed += nnsbf(*arguments).stdout
    else:
        assert language in ("text", "")
        assert not re.search(r"^nnsbf ", code, re.MULTILINE)
    return printed


@pytest.fixture
def shared_cache(tmp_path_factory, monkeypatch):
    """The robot is proved once, for all the tests that show it."""
    monkeypatch.setenv("NNSBF_CACHE_DIR", str(tmp_path_factory.getbasetemp() / "robot-cache"))


@pytest.mark.parametrize("page", [name for name, text in TEXTS.items() if BLOCK.search(text)])
def test_the_commands_and_code_of_a_page_run_in_order(page, here, request, monkeypatch):
    import matplotlib.pyplot as plt

    text, names, printed = TEXTS[page], {}, ""
    monkeypatch.syspath_prepend(here)
    if "nnsbf run robot" in text:
        request.getfixturevalue("shared_cache")
    if SCHEDULER in text:
        text = text.replace(SCHEDULER, request.getfixturevalue("client").scheduler.address)
    for name in ("policy.onnx", "estimator.onnx", "friction.onnx"):  # each has two inputs and one output
        if name in text:
            (here / name).write_bytes((ROOT / "models/examples/pendulum-controller.onnx").read_bytes())
    for language, code in BLOCK.findall(text):
        if page == "tutorial.md" and language == "text":
            assert headings(code) <= headings(printed)
        printed = run_block(language, code, names)
    plt.close("all")


@pytest.mark.usefixtures("shared_cache")
def test_the_readme_shows_real_output(here):
    def rows(text):
        return without_figures(re.sub(r"  Stages .*", "", text))  # that row tells what came from the cache

    shown = next(code for language, code in BLOCK.findall(TEXTS["README.md"]) if language == "text")
    printed = nnsbf("run", "robot", "--require", "0.999").stdout
    assert rows(printed) == rows(shown)
    assert all(0 < float(re.search(r"at most (\d\S+)", text)[1]) <= 1e-3 for text in (printed, shown))


@pytest.mark.parametrize("page", PAGES)
def test_links_lead_to_a_file_and_a_heading(page):
    for name, heading in re.findall(r"\]\((?!https:)([^)#]*)#?([^)]*)\)", TEXTS[page]):
        target = PAGES[page].parent / name if name else PAGES[page]
        assert target.exists(), name
        if heading:
            titles = re.findall(r"^#+ (.*)", target.read_text(encoding="utf-8"), re.MULTILINE)
            assert heading in [re.sub(r"[^\w -]", "", title.lower()).replace(" ", "-") for title in titles]


def test_the_readme_lists_every_page():
    assert [name for name in PAGES if f"(docs/{name})" not in TEXTS["README.md"]] == ["README.md"]


@pytest.mark.parametrize("package", ["models", "bounds", "synthesis", "pipeline"])
def test_every_public_name_is_documented(package):
    public = importlib.import_module(f"nnsbf.{package}").__all__
    assert public
    assert [name for name in public if not re.search(rf"`{name}\b", TEXTS["python.md"])] == []


def test_every_command_and_option_is_documented():
    manual = "\n".join(TEXTS.values())
    for name, command in main.commands.items():
        assert f"| `{name} " in TEXTS["commands.md"]
        for option in command.params:
            assert isinstance(option, click.Argument) or any(flag in manual for flag in option.opts), option.opts
