"""A program written against release 0.1.0 (commit 215f998) still runs.

It uses every call, keyword, attribute, command and flag that the release's manual offered, and
nothing else. Add to it at a release; never edit it to suit a change. To try it on a release:

    pytest -o pythonpath=FOLDER_OF_THE_RELEASE tests/test_released_program.py

Ray and GPUs are only named here. tests/cluster runs the first.
"""

import io
import json
import shutil
from contextlib import chdir

import numpy as np
import pandas as pd
import pytest
import torch
from matplotlib.figure import Figure
from torch.utils.tensorboard import SummaryWriter

import nrr_torch as nrr
from nrr_torch import datasets, report
from nrr_torch.cli import main

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::nrr_torch.NrrWarning")]

N, V = 16, 6
IDS = [f"sub-{n:02}" for n in range(1, N + 1)]
TRAITS = pd.DataFrame(
    {"age": np.linspace(8, 68, N), "site": np.arange(N) % 2 + 1, "family": np.arange(N) // 2}, IDS
)
REGIONS = pd.DataFrame(
    {"name": list("abcdef"), "lobe": ["frontal"] * 3 + ["limbic"] * 3}
    | dict(zip("xyz", np.arange(3.0 * V).reshape(3, V) % 5, strict=True))
)
DIRECTED = np.random.default_rng(0).integers(1, 40, (N, V, V)) * (1 - np.eye(V, dtype=int))
COUNTS = np.tril(DIRECTED) + np.tril(DIRECTED).mT
LOWER = np.tril_indices(V, -1)
PRIOR = {"mu_z": 0.1, "sigma_z": 3, "a": 3, "q": 2, "centre_sd": 1, "edge_sd": 0.5}
PRIOR |= {"block_sd": 0.2, "latent_sd": 0.2, "noise_sd": 0.4}
# The torch backend has nothing to compile.
SHORT = {"chains": 2, "warmup": 2, "thin": 1, "seed": 1}
SHORT |= {"device": "cpu", "threads": 1, "backend": "torch"}
DESIGN = {"adjust": ["site"], "categorical": ["site"], "group": "family", "drop_missing": True}
MODEL = {"model": "calibrated", "rank": 2, "dictionary": 2, "kappa": 0.001, "prior": PRIOR}
COLUMNS = "effect low high found shape doubt q at_p10 at_p90 p_permutation worst_doubt"

# A flag that takes a value ends in "=".
READING = """traits= regions= directed undirected family= threshold= density= symmetrize= transpose
    shared-labels omitted= match= exclude= repeats session-column= id-column= id-pattern=
    by-position regions-by-position key= weight= layout= vector-order= subject-axis= first-region=
    traits-sheet= regions-sheet= encoding= decimal="""
FITTING = """trait= adjust= categorical= group= fisher drop-missing model= rank= dictionary= kappa=
    prior= chains= warmup= draws= thin= max-sweeps= seed= device= threads= backend=
    out= overwrite progress no-progress"""
FLAGS = {
    "demo": FITTING,
    "inspect": f"{READING} json",
    "fit": f"{READING} {FITTING} holdout= checkpoint-seconds= ray=",
    "validate": f"{READING} {FITTING} scheme= splits= ranks= shuffles= json ray=",
    "resume": "draws= max-sweeps= device= threads= progress no-progress checkpoint-seconds= ray=",
    "report": "figures=",
    "predict": "at=",
    "trajectory": "source= target= trait= at= figure=",
    "doctor": "device= subjects= regions= chains=",
}


def holds(table, names):
    assert set(names.split()) <= set(table)


def command(line, **options):
    """Each keyword becomes the flag of the same name."""
    words = line.split()
    for name, value in options.items():
        flag = "--" + name.replace("_", "-")
        if isinstance(value, dict):
            value = [f"{key}={each}" for key, each in value.items()]
        for each in value if isinstance(value, list) else [value]:
            words += [flag] if each is True else [flag, str(each)]
    assert main(words) == 0


def save(path, matrix, delimiter=","):
    path.parent.mkdir(exist_ok=True)
    np.savetxt(path, matrix, "%d", delimiter)


@pytest.fixture(scope="module", autouse=True)
def files(tmp_path_factory):
    folder = tmp_path_factory.mktemp("program")
    people = TRAITS.reset_index(names="who")
    people.to_csv(folder / "traits.csv", index=False)
    people.assign(town="Genève").to_csv(
        folder / "european.csv", sep=";", decimal=",", encoding="cp1252", index=False
    )
    visits = pd.concat([TRAITS.assign(when=n) for n in (1, 2)])
    visits.to_csv(folder / "visits.csv", index_label="participant_id")
    REGIONS.to_csv(folder / "regions.csv", index=False)
    with pd.ExcelWriter(folder / "tables.xlsx") as book:
        people.to_excel(book, sheet_name="people", index=False)
        REGIONS.to_excel(book, sheet_name="atlas", index=False)
    np.savez(folder / "stack.npz", sc=COUNTS.T, other=COUNTS + 1)
    np.save(folder / "vectors.npy", COUNTS[:, *LOWER])
    for name in ("edges", "wide"):
        (folder / name).mkdir()
    for subject, counts, directed in zip(IDS, COUNTS, DIRECTED, strict=True):
        save(folder / "counts" / f"{subject}.csv", counts)
        save(folder / "directed" / f"{subject}.csv", directed)
        for session in (1, 2):
            save(folder / "visits" / f"{subject}_ses-{session}.csv", counts * session)
        edges = {"source": LOWER[0] + 1, "target": LOWER[1] + 1, "fa": 0.5, "n": counts[LOWER]}
        pd.DataFrame(edges).to_csv(folder / "edges" / f"{subject}.csv", index=False)
        wide = pd.DataFrame(counts, list("abcdef"), list("abcdef")).assign(g=1)
        wide.to_csv(folder / "wide" / f"{subject}.csv")
    with chdir(folder):
        yield folder


@pytest.fixture
def no_report(monkeypatch):
    """A report takes longer than all the rest, so only `test_the_report` writes one."""
    monkeypatch.setattr(nrr.Fit, "report", lambda *_: None)


@pytest.fixture(scope="module")
def cohort():
    return nrr.load("counts", "traits.csv", "regions.csv", density=0.5)


@pytest.fixture(scope="module")
def fit(cohort):
    watching = {"progress": False, "writer": None, "callbacks": None, "checkpoint_seconds": 60}
    saving = {"holdout": 0.2, "out": "run", "overwrite": True, "ray": None}
    length = {"draws": 8, "max_sweeps": None, "fisher": False}
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(nrr.Fit, "report", lambda *_: None)
        return nrr.fit(cohort, "age", **SHORT, **DESIGN, **MODEL, **watching, **saving, **length)


@pytest.mark.parametrize("name", FLAGS)
def test_every_flag_is_accepted(name, capsys):
    """The whole line is parsed before --help is acted on."""
    flags = [f"--{flag}{'4' * flag.endswith('=')}" for flag in FLAGS[name].split()]
    assert main([name, *flags, "--help"]) == 0, capsys.readouterr().err
    assert main([name, *flags, "--never-offered", "--help"]) == 2


@pytest.mark.parametrize(
    ("networks", "options", "expected"),
    [
        ("counts", {"id_column": "who", "id_pattern": r"(sub-\d+)", "layout": "matrix"}, COUNTS),
        ("counts", {"family": "continuous", "exclude": ["sub-01"]}, COUNTS[1:]),
        ("counts", {"threshold": 20}, COUNTS > 20),
        ("counts", {"density": 1}, COUNTS > 0),
        ("counts", {"traits": "european.csv", "encoding": "cp1252", "decimal": "comma"}, COUNTS),
        ("counts", {"traits": "tables.xlsx", "traits_sheet": "people"}, COUNTS),
        ("counts", {"regions": "tables.xlsx", "regions_sheet": "atlas"}, COUNTS),
        ("directed", {"directed": True}, DIRECTED),
        ("directed", {"transpose": True}, DIRECTED.mT),
        ("directed", {"symmetrize": "sum"}, DIRECTED + DIRECTED.mT),
        ("wide", {"shared_labels": True, "regions_by_position": True}, COUNTS),
        ("edges", {"weight": "n", "first_region": 1, "omitted": "absent"}, COUNTS),
        ("stack.npz", {"key": "sc", "subject_axis": "last", "by_position": True}, COUNTS),
        ("vectors.npy", {"vector_order": "lower", "by_position": True}, COUNTS),
        ("visits", {"match": "ses-2"}, 2 * COUNTS),
        (
            "visits",
            {"traits": "visits.csv", "repeats": True, "session_column": "when"},
            np.stack([COUNTS, 2 * COUNTS], 1).reshape(-1, V, V),
        ),
    ],
    ids=lambda value: "-".join(value) if isinstance(value, dict) else None,
)
def test_loading(networks, options, expected, capsys):
    options = {"traits": "traits.csv", "regions": "regions.csv"} | options
    np.testing.assert_array_equal(nrr.load(networks=networks, **options).networks, expected)
    command(f"inspect {networks} --json", **options)
    facts = json.loads(capsys.readouterr().out)
    assert (facts["subjects"], facts["regions"]) == (len(expected), V)
    holds(facts, "subject_ids repeats region_names groupings coordinates family directed pairs")
    holds(facts, "edges never_present always_present values density missing traits unusual notes")


def test_a_cohort_in_memory():
    options = {"regions": REGIONS, "directed": False, "family": "count", "repeats": "family"}
    cohort = nrr.Cohort(networks=torch.tensor(COUNTS), traits=TRAITS, **options)
    assert (len(cohort), cohort.networks.shape) == (N, (N, V, V))
    assert (cohort.directed, cohort.family, cohort.repeats) == (False, "count", "family")
    holds(cohort.traits, "age site")
    holds(cohort.regions, "name lobe x y z")
    items = [{"network": torch.tensor(x), "age": 1.0 * n} for n, x in enumerate(COUNTS)]
    assert nrr.Cohort(torch.utils.data.DataLoader(items, batch_size=4)).notes
    with pytest.raises(nrr.NrrError):
        nrr.Cohort(COUNTS, TRAITS, family="binary")


def test_the_paper_s_cohort_from_a_cache(data, tmp_path):
    shutil.copy(data / "mrn114/brain_binary_IQ.RData", tmp_path)
    assert len(datasets.mrn114(cache=tmp_path, regions=data / "mrn114/regions.csv")) == 114


def test_tables_and_predictions(fit):
    assert isinstance(fit, nrr.Fit) and fit.complete and len(fit.cohort) == N
    for table in (fit.trends(0.1), fit.trends(fdr=0.1), pd.read_csv("run/edges.csv")):
        holds(table, f"source target source_name target_name {COLUMNS}")
    for table in (fit.blocks(0.1), fit.blocks(fdr=0.1), pd.read_csv("run/blocks.csv")):
        holds(table, f"grouping source target pairs {COLUMNS}")
    holds(fit.trajectory("frontal", {"lobe": "limbic"}), "x mean low high")
    assert len(fit.trajectory(a=0, b=["b", "c"], at=[20, 30])) == 2
    mean, low, high = predicted = fit.predict(traits={"age": [20, 30]})
    assert (predicted.mean, predicted.low, predicted.high) == (mean, low, high)
    assert mean.shape == low.shape == high.shape == fit.predict([20, 30]).mean.shape == (2, V, V)
    assert fit.fitted().shape == (N, V, V)
    holds(fit.checks(), "predictor measure subject x observed mean low high inside")


def test_settings_summary_and_diagnostics(fit):
    settings = nrr.open_run(path="run").settings
    for name, value in (SHORT | DESIGN | MODEL | {"trait": "age", "draws": 8}).items():
        if name != "prior":
            assert getattr(settings, name) == (tuple(value) if isinstance(value, list) else value)
    assert {name: getattr(settings.prior, name) for name in PRIOR} == PRIOR
    assert (settings.traits, settings.max_sweeps, settings.fisher) == (("age",), None, False)
    holds(summary := fit.summary(), "converged complete rhat_max ess_min verdict model backend")
    holds(summary, "chains sweeps stopped_by sampling_seconds findings block_findings held_out_auc")
    verdict = fit.diagnostics()
    assert not verdict.converged and verdict.problems and verdict.advice in str(verdict)
    assert verdict.rhat_max > 0 and verdict.ess_min > 0
    holds(verdict.table, "kind quantity rhat ess")
    holds(fit.to_arviz()["posterior"], "total_log_likelihood edge_effect block_effect")


def test_a_module_and_new_subjects(fit):
    module, years = fit.to_module(draws=4), torch.tensor([20.0, 30.0], requires_grad=True)
    assert (module.traits, list(module.levels)) == (("age", "site"), ["site"])
    module({"age": years})[:, 0, 1].sum().backward()
    assert years.grad.isfinite().all() and module(years).shape == (2, V, V)
    module.load_state_dict(module.state_dict())
    new = {"networks": fit.cohort.networks[:1], "traits": {"age": [20], "site": [1]}}
    networks, features, unusual, regions = found = fit.embed(**new, draws=2, sweeps=2, seed=1)
    assert found.networks is networks and found.features is features
    assert found.unusual is unusual and found.regions is regions
    assert (networks.shape, len(features), regions.shape) == ((1, V, V), 1, (1, V))
    holds(unusual, "score p edges regions traits")


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("plot_brain", {"view": "side", "names": False, "fdr": 0.1}),
        ("plot_circle", {"fdr": 0.1}),
        ("plot_matrix", {"fdr": 0.1}),
        ("plot_trajectory", {"a": "frontal", "b": "limbic"}),
        ("plot_measure", {"measure": "density"}),
        ("plot_check", {"measure": "transitivity"}),
        ("plot_trace", {"a": "frontal", "b": "limbic"}),
        ("plot_convergence", {}),
        ("plot_trait", {}),
        ("plot_mean_network", {}),
    ],
)
def test_figures(name, options, fit):
    plot, ax = getattr(report, name), Figure().subplots()
    assert plot(fit=fit, ax=ax, **options) is ax and ax.has_data()
    positional = [options[key] for key in ("a", "b", "measure") if key in options]
    assert plot(fit, *positional).has_data()


def test_weighted_edges_and_several_traits():
    options = {"draws": 4, "progress": False, "holdout": 0.2, **SHORT}
    counts, correlations = nrr.Cohort(COUNTS, TRAITS), nrr.Cohort(COUNTS / 50, TRAITS)
    both = nrr.fit(cohort=counts, trait=["age", "site"], categorical="site", **options)
    holds(both.trends(), f"trait contrast ratio {COLUMNS}")
    holds(both.summary(), "held_out_gain held_out_mse held_out_coverage")
    assert len(both.select(trait="age").trends()) == len(both.select("site", 1, 2).trends()) == 15
    ranked = nrr.fit(correlations, "age", fisher=True, rank=2, **options).settings
    assert (ranked.model, ranked.rank, ranked.fisher) == ("calibrated", 2, True)


def test_following_stopping_and_resuming(cohort, tmp_path, no_report):
    heard = []

    def stop(update):
        if update.sweep >= 4:
            raise StopIteration

    with SummaryWriter(tmp_path / "logs") as writer:
        options = {"model": "paper", "holdout": "hard", "draws": 6, **SHORT}
        with pytest.warns(nrr.NrrWarning):
            assert not nrr.fit(cohort, "age", out="stopped", callbacks=stop, **options).complete
        watching = {"progress": False, "writer": writer, "callbacks": [heard.append]}
        place = {"device": "cpu", "threads": 1, "ray": None, "checkpoint_seconds": 60}
        assert nrr.resume(path="stopped", **watching, **place).complete
    assert isinstance(last := heard[-1], nrr.Update)
    assert (last.sweep, last.goal, last.warming_up) == (8, 8, False)
    assert len(last.chains["log_likelihood"]) == 2 and "sweeps_per_second" in last.overall
    assert nrr.resume("stopped", draws=7).summary()["sweeps"] == 9
    assert nrr.resume("stopped", max_sweeps=10).summary()["sweeps"] == 10
    command("resume stopped --no-progress", draws=9, device="cpu", threads=1, checkpoint_seconds=60)
    command("resume stopped --progress", max_sweeps=12)
    assert nrr.open_run("stopped").summary()["sweeps"] == 12


def test_validation(cohort):
    options = {"scheme": "hard", "splits": 1, "ranks": [1], "shuffles": 1, "progress": False}
    model = MODEL | {"rank": None, "dictionary": None, "fisher": False, "max_sweeps": None}
    result = nrr.validate(
        cohort=cohort, trait="age", ray=None, draws=4, **options, **SHORT, **DESIGN, **model
    )
    assert result.chosen_rank == result.settings.rank == 1 and "baseline" in str(result)
    holds(result.scores, "scheme predictor rank splits auc log_score ece auc_sd")
    holds(result.splits, "scheme predictor rank seed edges auc log_score ece")
    holds(result.calibration, "scheme predictor rank low high edges predicted observed")
    holds(result.shuffles, "shuffle edges edges_found blocks blocks_found blocks_covering_zero")
    holds(result.summary(), "settings chosen_rank shuffle_summary scores splits calibration")


def test_commands_that_fit(files, capsys, no_report):
    given = "counts --traits traits.csv --undirected --trait age --overwrite --no-progress"
    options = SHORT | DESIGN | MODEL
    command(f"validate {given} --json --out checked", splits=0, shuffles=1, draws=4, **options)
    assert json.loads(capsys.readouterr().out)["shuffles"]
    assert (files / "checked/validation.json").exists()
    command(f"fit {given} --out made", holdout=0.2, checkpoint_seconds=60, max_sweeps=6, **options)
    command("demo --model paper --out demo --overwrite --no-progress", draws=4, **SHORT)
    assert [nrr.open_run(run).settings.model for run in ("made", "demo")] == ["calibrated", "paper"]


def test_commands_that_read_a_run(fit, files, capsys):
    command("predict run --at age=20 --at age=30")
    holds(pd.read_csv(io.StringIO(capsys.readouterr().out)), "at_age source target mean low high")
    ends = "--source frontal --target lobe=limbic --trait age"
    for rest in ("--at age=20", "--figure curve.svg"):
        command(f"trajectory run {ends} {rest}")
        holds(pd.read_csv(io.StringIO(capsys.readouterr().out)), "x mean low high")
    assert (files / "curve.svg").exists()
    assert main(["report", "nowhere"]) == 2


def test_the_report(fit, files):
    assert fit.report(path="again.html").samefile(files / "again.html")
    command("report run --figures svg")
    assert "</html>" in (files / "run/report.html").read_text("utf-8")
    assert list(files.glob("run/report-figures/*.svg"))


def test_the_doctor(capsys):
    command("doctor", device="cpu", subjects=4, regions=4, chains=1)
    assert "torch" in capsys.readouterr().out
