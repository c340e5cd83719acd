"""Fits in little memory: chains in turns, draws on disk, or else a refusal."""

import gc
import re
import sys
import tempfile
from pathlib import Path
from types import SimpleNamespace

import pytest
import torch
from safetensors.torch import load_file

import nrr_torch as nrr
from nrr_torch.chains import rows
from nrr_torch.chains.batch import Chains
from nrr_torch.chains.recorder import Recorder
from nrr_torch.design.settings import Settings
from nrr_torch.kernels.reference import TorchKernels
from nrr_torch.models import model_of
from nrr_torch.results.results import analysis_of
from nrr_torch.run import available_memory, memory
from nrr_torch.run.prepare import prepare
from nrr_torch.run.store import tensorfile
from tests import small
from tests.run import runs

pytestmark = runs.quiet
GIB = 2**30


@pytest.fixture(autouse=True)
def no_reports(monkeypatch):
    runs.without_reports(monkeypatch)


def problem(**options):
    return prepare(small.cohort(), Settings(**small.SHORT | options))


def leave_room_for(monkeypatch, at_once, **options):
    """Gives the sizes of the batches that are then swept."""
    need, sizes = memory.estimate(problem(**options), 12), set()
    monkeypatch.setattr(
        available_memory, "on_host", lambda: need.host + need.shared + need.chain * at_once
    )
    move = Chains.move
    monkeypatch.setattr(Chains, "move", lambda x, *a: (sizes.add(len(x.numbers)), move(x, *a)))
    return sizes


@pytest.mark.slow
@pytest.mark.parametrize("model", ["paper", "calibrated"])
def test_chains_that_take_turns_make_the_same_draws(monkeypatch, model):
    together = small.fit(chains=4, model=model)
    sizes = leave_room_for(monkeypatch, 3, chains=4, model=model)
    runs.assert_same_draws(small.fit(chains=4, model=model), together, fitted=1e-6)
    assert sizes == {2}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The fit was stopped")
def test_turns_on_the_torch_backend_are_warned_of_and_kept_on_resuming(monkeypatch, tmp_path):
    options = {"backend": "torch", "model": "calibrated", "warmup": 2, "thin": 1}
    with monkeypatch.context() as patch:
        leave_room_for(patch, 1, **options)
        with pytest.warns(nrr.NrrWarning, match="only 1 of the 2 chains"):
            whole = small.fit(**options)
            small.fit(out=tmp_path, callbacks=runs.at_sweep(7, runs.stop), **options)
    runs.assert_same_draws(runs.resume(tmp_path), whole)


def test_a_fit_that_cannot_fit_is_refused_at_once_with_the_figure(monkeypatch, tmp_path):
    monkeypatch.setattr(available_memory, "on_host", lambda: 2 * GIB)
    with pytest.raises(nrr.NrrError, match=r"but 2\.0 GiB is free.*lower draws") as caught:
        small.fit(out=tmp_path / "run", draws=10**8)
    # The effects alone are 2 chains of 10^8 draws of 28 pairs, at 4 bytes.
    assert 20.8 < float(re.search(r"about ([\d.]+) GiB", str(caught.value))[1]) < 23
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("family", "directed", "options"),
    [
        ("binary", False, {"trait": "age", "model": "paper"}),
        ("continuous", False, {"trait": ["age", "arm"], "adjust": "motion"}),
        ("count", True, runs.EVERY_TERM),
    ],
)
def test_a_state_is_as_large_as_it_was_expected_to_be(family, directed, options):
    values = torch.randint(9, (small.SUBJECTS, 60, 60), generator=torch.Generator().manual_seed(0))
    values = values if directed else values + values.mT
    networks = (values > 8 if family == "binary" else values).float()
    cohort = nrr.Cohort(networks, runs.elaborate().traits, family=family, directed=directed)
    given = prepare(cohort, Settings(backend="torch", chains=1, threads=1, **options))
    sampler = model_of(given).sampler(torch.device("cpu"))
    sampler.bind(TorchKernels(sampler.device))
    chains = Chains(sampler, range(1), compile=False)
    held = sum(x.nbytes for x in chains.tensors().values())
    assert memory.estimate(given, 1).state == pytest.approx(held, rel=0.03)


def test_a_gpus_memory_is_judged_apart_from_the_hosts(monkeypatch):
    on_gpu = problem(backend="torch", chains=6)
    object.__setattr__(on_gpu.settings, "device", "cuda:1")
    need = memory.estimate(on_gpu, 12)
    monkeypatch.setattr(torch.cuda, "memory_reserved", lambda _: need.chain + 5)
    monkeypatch.setattr(torch.cuda, "memory_allocated", lambda _: 5)
    monkeypatch.setattr(torch.cuda, "mem_get_info", lambda _: (need.shared + 2 * need.chain, GIB))
    with pytest.warns(nrr.NrrWarning, match="only 3 of the 6"):
        assert memory.chains_at_once(on_gpu, 12) == 3
    monkeypatch.setattr(torch.cuda, "mem_get_info", lambda _: (0, GIB))
    with pytest.raises(nrr.NrrError, match=r"on cuda:1, even for one chain.*device cpu"):
        memory.chains_at_once(on_gpu, 12)


@pytest.mark.parametrize(
    ("files", "expected"),
    [
        ({}, 64 * GIB),
        (
            {
                "proc/self/cgroup": "0::/job/step\n",
                "sys/fs/cgroup/job/step/memory.max": "max\n",
                "sys/fs/cgroup/job/memory.max": 8 * GIB,
                "sys/fs/cgroup/job/memory.current": 5 * GIB,
                "sys/fs/cgroup/job/memory.stat": f"anon 9\nactive_file 0\ninactive_file {GIB}\n",
            },
            4 * GIB,
        ),
        (
            {
                "proc/self/cgroup": "5:cpu:/other\n4:memory:/docker/unseen\n",
                "sys/fs/cgroup/memory/memory.limit_in_bytes": 4 * GIB,
                "sys/fs/cgroup/memory/memory.usage_in_bytes": 3 * GIB,
                "sys/fs/cgroup/memory/memory.stat": f"active_file 7\ntotal_active_file {GIB}\n",
            },
            2 * GIB,
        ),
    ],
    ids=["no limit", "a parent's limit, version 2", "a container, version 1"],
)
def test_the_tightest_limit_counts(monkeypatch, tmp_path, files, expected):
    monkeypatch.setattr("psutil.MACOS", False)
    monkeypatch.setattr("psutil.virtual_memory", lambda: SimpleNamespace(available=64 * GIB))
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(str(text))
    assert available_memory.on_host(tmp_path) == expected


def test_memory_that_is_unknown_holds_every_chain(monkeypatch, tmp_path):
    monkeypatch.setattr("psutil.virtual_memory", (tmp_path / "absent").read_text)
    free, given = available_memory.on_host(tmp_path), problem(chains=3)
    assert free == float("inf")
    monkeypatch.setattr(available_memory, "on_host", lambda: free)
    assert memory.fitting_on_device(given, free) == memory.chains_at_once(given, 12) == 3


@pytest.mark.slow
@pytest.mark.parametrize("saved", [False, True])
def test_draws_on_disk_are_those_in_memory(monkeypatch, tmp_path, saved):
    runs.never_converging(monkeypatch)
    options = {"model": "calibrated", "draws": None, "warmup": 2, "thin": 1, "max_sweeps": 14}
    expected = small.fit(**options)
    monkeypatch.setattr(rows, "LARGE", 1000)
    monkeypatch.setattr(tensorfile, "_PIECE_BYTES", 100)
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    fit = small.fit(out=tmp_path / "run" if saved else None, **options)
    assert not analysis_of(fit).posterior.record.draws["shared"].is_contiguous()
    assert [path.name for path in tmp_path.iterdir()] == ["run"] * saved
    if saved:
        opened, by_library = (
            nrr.open_run(tmp_path / "run"),
            load_file(tmp_path / "run/draws.safetensors"),
        )
        assert torch.equal(
            by_library["draws/local"], analysis_of(expected).posterior.record.draws["local"]
        )
        small.fit(out=tmp_path / "run", overwrite=True, seed=1)
        runs.assert_same_draws(opened, expected)
    runs.assert_same_draws(fit, expected)
    torch.testing.assert_close(*(torch.tensor(x.trends()["effect"]) for x in (fit, expected)))


def test_a_temporary_folder_that_cannot_take_the_draws_is_named(monkeypatch, tmp_path):
    monkeypatch.setattr(rows, "LARGE", 1000)
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path / "absent"))
    with pytest.raises(nrr.NrrError, match=r"Cannot keep the draws in .*absent.*TMPDIR"):
        small.fit()


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="It reads /proc")
def test_memory_is_flat_as_the_draws_are_kept_saved_and_opened(monkeypatch, tmp_path):
    """Each draw is half a megabyte, so ten times the draws would take 90 MB more."""

    def held():
        gc.collect()
        return 1024 * int(re.search(r"RssAnon:\s*(\d+)", Path("/proc/self/status").read_text())[1])

    monkeypatch.setattr(rows, "LARGE", 2**20)
    monkeypatch.setattr("nrr_torch.chains.recorder._SNAPSHOTS", 4)
    chains = SimpleNamespace(
        tensors=lambda: {"shared": torch.full((2, 62_500), float(chains.sweeps))},
        draw=lambda: chains.tensors(),
        log_likelihood=lambda _: torch.zeros(2),
        new_total=lambda: torch.zeros(1, 1),
    )
    recorder = Recorder(0, rows.Rows(rows.Shelf(), 1), snapshots=True)
    for chains.sweeps in range(1, 201):
        recorder(chains)
        if chains.sweeps == 20:
            before = held()
    record = recorder.record()
    recorder.rows.close()
    tensorfile.save_record(record, tmp_path)
    opened = tensorfile.load_record(tmp_path)
    assert opened.draws["shared"][1, :, -1].tolist() == list(range(1, 201))
    assert held() - before < 40e6
