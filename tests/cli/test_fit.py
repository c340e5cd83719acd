import json
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch

import nrr_torch as nrr
from nrr_torch.cli import main
from nrr_torch.results import gate
from tests import small

pytestmark = pytest.mark.slow

SHORT = [word for name, value in small.SHORT.items() for word in (f"--{name}", str(value))]
FIT = ["fit", "networks.npy", "--traits", "traits.csv", "--by-position", "--out", "run", *SHORT]
COMMAND = [sys.executable, "-c", "import sys; from nrr_torch.cli import main; sys.exit(main())"]


def instead(command, flags):
    """The command with these flags, in place of any that it has already."""
    kept = list(command)
    for flag in set(flags) & {word for word in command if word.startswith("--")}:
        del kept[kept.index(flag) : kept.index(flag) + 2]
    return [*kept, *flags]


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.save("networks.npy", small.networks())
    traits = small.cohort().traits.assign(flat=1.5, gappy=[*range(17), None])
    traits.to_csv("traits.csv")


def test_a_fit_exits_0_and_tells_what_it_did_and_found(capsys):
    assert main([*FIT, "--trait", "age", "--holdout", "0.25", "--no-progress"]) == 0
    out, err = capsys.readouterr()
    summary = json.loads(Path("run/summary.json").read_text())
    assert err == ""
    assert out.count("NOT CONVERGED") == 1
    for words in (
        "18 subjects, 8 regions",
        "numba backend",
        f"{summary['findings']} of 28 edges",
        "shuffled trait",
        f"Held-out AUC: {summary['held_out_auc']:.3f}",
        f"tensorboard --logdir {Path('run/tensorboard')}",
    ):
        assert words in out


@pytest.mark.parametrize(("p", "contrasts"), [(0.01, 3), (0.5, 0)])
def test_a_shut_gate_speaks_for_all_of_its_contrasts(p, contrasts, capsys, monkeypatch):
    monkeypatch.setattr(gate, "omnibus_p", lambda *_, **__: p)
    monkeypatch.setattr(nrr.Fit, "report", lambda *_: None)
    small.cohort().traits.assign(arm=list("abc") * 6).to_csv("traits.csv")
    assert main(instead(FIT, ["--trait", "arm", "--model", "marginal", "--no-progress"])) == 0
    out = capsys.readouterr().out
    assert f"p = {p:.3f}" in out and out.count("edges change with arm") == contrasts


def test_the_flags_mean_what_the_keywords_do():
    flags = "--trait age --rank 1 --dictionary 2 --kappa 0.03 --prior a=3 --prior q=4 --seed 9"
    assert main([*FIT, *flags.split(), "--backend", "torch", "--holdout", "hard"]) == 0
    options = {"rank": 1, "dictionary": 2, "kappa": 0.03, "prior": {"a": 3, "q": 4}, "seed": 9}
    expected, run = small.fit(backend="torch", holdout="hard", **options), nrr.open_run("run")
    assert run.settings == expected.settings
    np.testing.assert_allclose(run.fitted(), expected.fitted(), atol=1e-5)


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        ("", ["--trait", "age, flat, gappy"]),
        ("--trait aeg", ["'aeg'", "age"]),
        ("--trait flat", ["'flat'", "every subject"]),
        ("--trait gappy", ["'gappy'", "sub-18"]),
        ("--trait age --backend jax", ["'jax'", "numba, triton, torch"]),
        ("--trait age --device cuda", ["no such GPU", "--device cpu"]),
        ("--trait age --prior a", ["NAME=NUMBER"]),
        ("--trait age --kappa nan", ["kappa", "finite"]),
        ("--trait age --holdout 20", ["between 0 and 1"]),
        ("--trait age --traits absent.csv", ["absent.csv"]),
        ("--trait age --out traits.csv", ["is a file"]),
    ],
)
def test_bad_input_exits_2_with_one_message(capsys, monkeypatch, flags, words):
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 0)
    assert main(instead(FIT, flags.split())) == 2
    (message,) = capsys.readouterr().err.splitlines()
    assert all(word in message for word in ["Error: ", *words]), message
    assert not Path("run").exists()


@pytest.mark.parametrize(("flags", "word"), [("--chians 2", "chains"), ("--rank five", "integer")])
def test_a_flag_that_cannot_be_parsed_exits_2(capsys, flags, word):
    assert main([*FIT, *flags.split()]) == 2
    assert word in capsys.readouterr().err


def test_a_run_is_replaced_only_with_overwrite(capsys):
    command = [*FIT, "--trait", "age"]
    assert main(command) == 0
    before = small.contents(Path("run"))
    assert main([*command, "--seed", "1"]) == 2
    assert "--overwrite" in capsys.readouterr().err
    assert small.contents(Path("run")) == before
    assert main([*command, "--seed", "1", "--overwrite"]) == 0
    assert nrr.open_run("run").settings.seed == 1


@pytest.mark.skipif(sys.platform == "win32", reason="It sends a POSIX signal")
def test_ctrl_c_exits_130_without_a_traceback():
    # A process that a script starts in the background inherits an ignored SIGINT.
    listen = "import signal; signal.signal(signal.SIGINT, signal.default_int_handler); "
    long_fit = instead(FIT, ["--trait", "age", "--warmup", "8000"])
    command = [*COMMAND[:2], listen + COMMAND[2], *long_fit]
    with subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE) as process:
        assert any(line.startswith(b"Warm-up") for line in process.stderr)
        process.send_signal(signal.SIGINT)
        assert b"Traceback" not in process.stderr.read()
    assert process.returncode == 130


@pytest.mark.parametrize("arguments", ["--help", "fit --help", "demo --help"])
def test_help_imports_nothing_heavy(arguments):
    command = [sys.executable, "-X", "importtime", *COMMAND[1:], *arguments.split()]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    imported = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert "Usage" in done.stdout and "typer" in imported
    assert not imported & {"torch", "pandas", "numba", "matplotlib"}
