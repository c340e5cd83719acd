import inspect
import io
import json

import pytest

import nrr_torch as nrr
from nrr_torch.cli import main
from nrr_torch.cli.inputs import reads_cohort
from tests.io.writers import NAMES, folder, networks, text


def arguments(tmp_path):
    traits = text(tmp_path / "t.csv", "id,age,sex\n2,20,F\n1,10,n/a\n")
    regions = text(tmp_path / "labels", "\n".join(NAMES))
    root = folder(tmp_path / "nets", networks())
    return ["inspect", str(root), "--traits", str(traits), "--regions", str(regions)]


def test_inspect_prints_what_was_read_and_inferred(tmp_path, capsys):
    assert main([*arguments(tmp_path), "--threshold", "40"]) == 0
    out, err = capsys.readouterr()
    out = " ".join(out.split())
    for fact in ("2: sub-01, sub-02", "6: L_front", "undirected, binary", "from 10 to 20"):
        assert fact in out
    assert "F (1); 1 missing" in out
    assert "weight is above 40" in out
    assert err == "Warning: Left out 1 network with no row in t.csv: sub-03.\n"


def test_json_is_alone_on_standard_output(tmp_path, capsys):
    assert main([*arguments(tmp_path), "--json"]) == 0
    facts = json.loads(capsys.readouterr().out)
    assert (facts["subjects"], facts["region_names"], facts["family"]) == (2, NAMES, "count")


def test_bad_input_is_one_message_and_status_two(tmp_path, capsys):
    assert main(["inspect", str(text(tmp_path / "a.csv", ""))]) == 2
    assert capsys.readouterr() == ("", "Error: a.csv is empty. Export it again, or leave it out.\n")


def test_every_keyword_of_load_is_a_flag_with_the_same_default():
    def defaults(function):
        return {name: each.default for name, each in inspect.signature(function).parameters.items()}

    assert defaults(reads_cohort(lambda load_cohort: None)) == defaults(nrr.load)


@pytest.mark.parametrize(
    "flags", ["--threshold 1 --threshold=2", "--key a --key b", "--id-column a --id-column a"]
)
def test_a_flag_that_would_replace_itself_is_refused(flags, tmp_path, capsys):
    assert main([*arguments(tmp_path), *flags.split()]) == 2
    assert flags.split()[0] in capsys.readouterr().err


@pytest.mark.parametrize("encoding", ["ascii", "cp1252"])
def test_a_level_that_the_stream_cannot_hold_is_printed_as_an_escape(
    encoding, tmp_path, monkeypatch
):
    traits = text(tmp_path / "t.csv", "id,band\n1,≥40\n2,<40\n3,≥40\n")
    stream = io.TextIOWrapper(io.BytesIO(), encoding, write_through=True)
    monkeypatch.setattr("sys.stdout", stream)
    assert main(["inspect", str(folder(tmp_path, networks())), "--traits", str(traits)]) == 0
    assert rb"\u226540 (2)" in stream.buffer.getvalue()
