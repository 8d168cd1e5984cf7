import subprocess
import sys

import anndata as ad
import matplotlib.pyplot as plt
import pytest
from helpers import small

import timo_sc as tm
from timo_sc.__main__ import main

FILES = ["growth_variance.png", "timo.h5ad", "transitions.png"]


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    small(["PS", "NP", "HF"]).write_h5ad("cells.h5ad")
    return tmp_path


def contents(folder):
    return {path: path.is_file() and path.read_bytes() for path in folder.rglob("*")}


def test_without_a_file_it_runs_on_the_simulation(tmp_path):
    subprocess.run([sys.executable, "-m", "timo_sc", "--out", "new/out"], cwd=tmp_path, check=True)
    assert sorted(path.name for path in (tmp_path / "new/out").iterdir()) == FILES
    assert tm.get.transitions(ad.read_h5ad(tmp_path / "new/out/timo.h5ad"), 4, 6).loc["B", "B"] > 0.95
    assert plt.imread(tmp_path / "new/out/transitions.png").std() > 0.05


def test_options_reach_the_job(folder):
    options = "--time-key time --groupby kind --use-rep X_pca --time-points NP HF"
    assert main(f"cells.h5ad --out . {options}".split()) == 0
    assert tm.get.transitions(ad.read_h5ad(folder / "timo.h5ad"), "NP", "HF").loc["a", "a"] > 0.95


@pytest.mark.parametrize(
    ("command", "says"),
    [
        ("absent.h5ad --out out", "no file absent.h5ad"),
        ("notes.txt --out out", "Cannot read notes.txt"),
        ("cells.h5ad --out notes.txt/out", "notes.txt is a file"),
        ("cells.h5ad --out out", "pass --time-points"),
        ("cells.h5ad --out out --groupby type", "--groupby 'type'` is not a column"),
        ("cells.h5ad --out linked", "would overwrite the input"),
    ],
)
def test_a_mistake_is_one_line_and_nothing_is_written(folder, capsys, command, says):
    (folder / "notes.txt").write_text("not an h5ad")
    (folder / "linked").mkdir()
    (folder / "linked" / "timo.h5ad").hardlink_to(folder / "cells.h5ad")
    before = contents(folder)
    assert main(command.split()) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert says in line
    assert contents(folder) == before


@pytest.mark.parametrize(("failure", "status"), [(OSError("No space left on device"), 1), (KeyboardInterrupt(), 130)])
def test_a_failed_write_leaves_the_earlier_files(folder, monkeypatch, failure, status):
    for name in FILES:
        (folder / name).write_text("earlier")
    before = contents(folder)

    def fail(_, path):
        path.write_text("half")
        raise failure

    monkeypatch.setattr(ad.AnnData, "write_h5ad", fail)
    assert main(["cells.h5ad", "--out", ".", "--time-points", "PS", "NP"]) == status
    assert contents(folder) == before
