"""The examples of the README and of every page in docs/ run, and their links resolve.

A page's examples run in order, in a folder and a namespace of their own. A page for look-up may
take for granted the files of tests/docs/study.py, `nrr`, `cohort`, `fit`, and any run that it reads
and does not make. Only the amount of sampling differs from what a reader would get. The gallery's
examples run at full length when the site is built.
"""

import os
import re
import shutil
from dataclasses import replace
from pathlib import Path

import matplotlib.pyplot as plt
import pytest
import torch
import typer

import nrr_torch as nrr
from nrr_torch import api
from nrr_torch.cli import main
from nrr_torch.cli.app import app
from nrr_torch.run import prepare
from nrr_torch.validation import jobs
from nrr_torch.validation import validate as validation
from tests.docs.pages import broken_links, examples, mentioned_commands
from tests.docs.study import write_study
from tests.run.runs import without_reports

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
EXAMPLES = [example for page in PAGES for example in examples(page)]
COMMANDS = typer.main.get_command(app).commands
# A newcomer starts at these, with no files and nothing imported.
STARTING_PAGES = (ROOT / "README.md", ROOT / "docs/first-analysis.md")
DRAWS = 4
# Their fits are those of other pages, stopped or moved, so their reports would show nothing new.
UNREPORTED = ("index.md", "runs.md", "gpu.md", "clusters.md", "performance.md")

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::nrr_torch.NrrWarning")]


@pytest.fixture(scope="module")
def short_sampling():
    """Settings are cut short only after the product has checked them."""
    resolve, resume, validate = prepare._resolve_length, api.resume, validation.validate
    short = {"chains": 2, "warmup": 2, "draws": DRAWS, "thin": 1, "max_sweeps": None}

    def short_resume(path, *, draws=None, max_sweeps=None, **options):
        return resume(path, draws=DRAWS + 2 if draws or max_sweeps else None, **options)

    def short_validate(*given, splits=1, shuffles=0, replications=0, **options):
        options |= {"splits": min(splits, 1), "replications": min(replications, 1)}
        return validate(*given, shuffles=min(shuffles, 2), **options)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(prepare, "_resolve_length", lambda *x: replace(resolve(*x), **short))
        # The torch backend has nothing to compile for each rank and family.
        patch.setattr(prepare, "choose_backend", lambda backend, device: "torch")
        patch.setattr(prepare, "usable_cores", lambda: 1)
        patch.setattr(jobs, "_BASELINE_LENGTH", {"warmup": 2, "draws": DRAWS})
        patch.setattr(validation, "validate", short_validate)
        patch.setattr(api, "resume", short_resume)
        yield


@pytest.fixture(scope="module")
def run_page(short_sampling, tmp_path_factory):
    files = tmp_path_factory.mktemp("study")
    ready_run = tmp_path_factory.mktemp("runs") / "age"
    write_study(files)
    tables = files / "participants.tsv", files / "regions.csv"
    with pytest.MonkeyPatch.context() as patch:
        without_reports(patch)
        nrr.fit(nrr.load(files / "connectomes", *tables, density=0.2), "age", out=ready_run)

    def run_page(page):
        folder = tmp_path_factory.mktemp("page")
        for_look_up = page not in STARTING_PAGES
        names = {}
        if for_look_up:
            shutil.copytree(files, folder, dirs_exist_ok=True)
            fit = nrr.open_run(ready_run)
            names = {"nrr": nrr, "fit": fit, "cohort": fit.cohort}
        with pytest.MonkeyPatch.context() as patch, torch.random.fork_rng([]):
            patch.chdir(folder)
            if page.name in UNREPORTED:
                without_reports(patch)
            torch.manual_seed(0)
            made_in_python = {}
            for example in examples(page):
                if example.needs:
                    continue
                if for_look_up:
                    prepare_runs(example, made_in_python, ready_run)
                execute(example, names)
        plt.close("all")
        return folder

    return run_page


def prepare_runs(example, made_in_python, ready_run):
    """Supply the runs that an example reads, and free those that it makes a second way."""
    for out in re.findall(r"""(?:--out[ =]|\bout=)["']?([\w./-]+)""", example.text):
        # A reader runs either a command or the same thing in Python.
        if made_in_python.get(out, example.python) != example.python:
            shutil.rmtree(out)
        made_in_python[out] = example.python
    for name in set(re.findall(r"\bruns/[\w-]+", example.text)) - set(made_in_python):
        if not Path(name).exists():
            shutil.copytree(ready_run, name)


def compiled(example):
    """With the page's own line numbers, for the traceback."""
    return compile("\n" * (example.line - 1) + example.text, example.page, "exec")


def arguments(example):
    """Up to any pipe or redirection."""
    words = example.words[1:]
    return words[: next((at for at, x in enumerate(words) if x in ("|", ">", "&")), None)]


def execute(example, names):
    if example.python:
        exec(compiled(example), names)
    elif example.words[0] == "cd":
        os.chdir(example.words[1])
    else:
        assert main(arguments(example)) == 0, f"{example} failed: {example.text}"


def parse(example):
    if example.python:
        compiled(example)
    else:
        name, *rest = arguments(example)
        COMMANDS[name].make_context(name, rest)


@pytest.mark.parametrize(
    "page", sorted({x.page for x in EXAMPLES if not x.needs}), ids=os.path.basename
)
def test_a_page_s_examples_run(page, run_page):
    folder = run_page(page)
    if page in STARTING_PAGES:
        for run in ("runs/demo", "runs/demo/simulated/runs/age"):
            assert "</html>" in (folder / run / "report.html").read_text("utf-8")


@pytest.mark.parametrize("example", [x for x in EXAMPLES if x.needs], ids=str)
def test_an_example_that_cannot_run_here_is_parsed(example):
    parse(example)
    pytest.skip(f"{example} was parsed but not run: it needs {example.needs}")


def test_commands_in_sentences_and_tables_have_real_flags():
    for page in PAGES:
        for text in mentioned_commands(page):
            _, name, *_ = text.split()
            if name != "--help":
                options = COMMANDS[name].params
                real = {flag for x in options for flag in (*x.opts, *x.secondary_opts)}
                assert set(re.findall(r" (--[\w-]+)", text)) <= {*real, "--help"}, (page.name, text)


def test_the_front_page_lists_every_page():
    listed = re.findall(r"^\| \[.+?\]\((.+?\.md)\)", (ROOT / "docs/index.md").read_text(), re.M)
    assert sorted([*listed, "index.md"]) == sorted(page.name for page in ROOT.glob("docs/*.md"))


def test_relative_links_resolve():
    assert [(page.name, link) for page in PAGES for link in broken_links(page)] == []


@pytest.mark.parametrize(
    ("block", "error", "cause"),
    [
        ("```python\nfit.predict({'aeg': [8]})\n```", nrr.NrrError, "aeg"),
        ("```python\nfit.trend()  # not on 'cuda'\n```", AttributeError, "trend"),
        ("```\nnrr inspect connectomes/ \\\n  --trait-table x\n```", AssertionError, "md:2 failed"),
        ("- So:\n\n  ```sh\n  $ nrr inspect nowhere/\n  ```", AssertionError, "md:4 failed"),
    ],
)
def test_a_wrong_example_fails(block, error, cause, run_page, tmp_path):
    (page := tmp_path / "page.md").write_text(block)
    with pytest.raises(error, match=cause):
        run_page(page)


def test_a_wrong_flag_or_link_is_noticed_without_running(tmp_path):
    (page := tmp_path / "page.md").write_text(
        "# The `fit` page\n[a](#the-fit-page) [b](page.md#other) ![c](gone.png)\n"
        "```sh\nnrr fit $NRR_DATA/mice --trat age --out runs/x\n```"
    )
    assert list(broken_links(page)) == ["page.md#other", "gone.png"]
    (example,) = examples(page)
    assert example.needs == "a download"
    with pytest.raises(Exception, match=r"No such option.*--trat"):
        parse(example)
