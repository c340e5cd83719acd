"""A small seeded part of the battery, on the real cohorts."""

import json
import os
import re

import pytest
from scipy import stats

from scripts.battery import runner, summary
from scripts.battery.__main__ import main
from scripts.battery.trial import OURS

pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(not os.environ.get("NRR_DATA"), reason="NRR_DATA is not set"),
    pytest.mark.filterwarnings("ignore::nrr_torch.NrrWarning"),
]


def table_of(name, cases):
    rows = runner.as_table(runner.one_case(name, seed) for seed in range(1, 1 + cases))
    return summary.summarise(rows).loc[name]


@pytest.mark.parametrize("name", ["null/lesions-8", "null/confound-step", "null/unequal-scans"])
def test_noise_seldom_gives_a_finding_at_any_level(name):
    """False alarms: under 1 in 1,000 for each situation."""
    errors = table_of(name, 10).loc[OURS, "any_false"].dropna()
    assert len(errors) == 8
    assert 10 * errors.max() <= stats.binom.isf(1e-3 / 8, 10, 0.05)


def test_a_confined_effect_gives_more_true_findings_than_bh_and_few_false_ones():
    edges = table_of("confined/system-strong-functional", 4).xs("edges", level="level")
    assert edges["false_share"][OURS] < 0.08
    assert edges["true"][OURS] > 1.2 * edges["true"]["BH"] > 0


def test_a_run_goes_on_from_its_log_and_writes_its_figure(tmp_path):
    log, case = tmp_path / "cases.jsonl", runner.one_case("null/quiet-10", 1)
    case["rows"][-1]["seconds"] = -1
    # The second line is that of a run that was killed as it wrote.
    log.write_text(json.dumps(case, default=lambda x: x.item()) + '\n{"situation": "nu')
    rows = runner.as_table(runner.run({"null/quiet-10": range(1, 3)}, log, workers=1))
    seconds = rows["seconds"].dropna().tolist()
    assert len(seconds) == 2 and seconds[0] == -1 < seconds[1]
    table = summary.summarise(rows)
    assert {"BH", "ash", "NBS 3.1", "TFNBS"} < set(table.index.unique("method"))
    assert len(summary.draw(table).axes) == 3


def test_a_study_runs_only_when_named_and_has_the_seeds_of_the_manual(monkeypatch, tmp_path):
    class Asked(Exception):
        pass

    def note(seeds, *_):
        raise Asked(seeds)

    def seeds_for(*patterns):
        monkeypatch.setattr("sys.argv", ["battery", "--out", str(tmp_path), *patterns])
        with pytest.raises(Asked) as caught:
            main()
        return caught.value.args[0]

    monkeypatch.setattr("scripts.battery.__main__.run", note)
    default = seeds_for()
    assert default["null/copies"] == range(100_000, 100_100)
    assert not [name for name in default if name.startswith(("paper/", "sampler/"))]
    assert seeds_for("paper/simulation*", "sampler/ranks-3000") == {
        "paper/simulation": range(1000, 1005),
        "sampler/ranks-3000": range(5000, 5001),
    }


def test_a_quick_study_prints_its_table_and_is_kept_apart(monkeypatch, tmp_path, capsys):
    flags = ["--quick", "--workers", "1", "--out", str(tmp_path)]
    monkeypatch.setattr("sys.argv", ["battery", "paper/simulation", *flags])
    main()
    table = re.findall(r"^([a-z ]+?) +(0\.\d{4}) ", capsys.readouterr().out, re.MULTILINE)
    aucs = {method: float(auc) for method, auc in table}
    # Every method but the frequency knows the trait, on which these networks depend.
    assert aucs["true probabilities"] > aucs["model"] > aucs["frequency"] + 0.1
    assert [path.name for path in tmp_path.iterdir()] == ["quick"]
