"""A format whose library is an extra says how to get it."""

import sys

from nrr_torch.cli import main


def test_without_nibabel_a_cifti_file_names_the_install_command(monkeypatch, tmp_path, capsys):
    monkeypatch.setitem(sys.modules, "nibabel", None)
    (file := tmp_path / "sub-01.pconn.nii").write_bytes(bytes(600))
    assert main(["inspect", str(file)]) == 2
    assert "pip install nibabel" in capsys.readouterr().err
