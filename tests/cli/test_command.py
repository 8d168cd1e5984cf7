import base64
import contextlib
import csv
import io
import re
import signal
import subprocess
import sys
import tempfile
from html.parser import HTMLParser
from importlib.metadata import version
from pathlib import Path

import anndata as ad
import h5py
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import scanpy as sc
from helpers import small

import timo_sc as tm
from timo_sc.__main__ import main
from timo_sc._cli import job, options, sentences
from timo_sc._cli.console import for_the_shell
from timo_sc._data.messages import note
from timo_sc._model.diagnostics import DIAGNOSTICS

FIGURES = ["transitions.png", "lineage.png", "growth.png", "growth_variance.png"]
FILES = sorted([*FIGURES, "growth.csv", "report.html", "timo.h5ad", "transitions.csv"])
TYPES = ["=1+1", "<script>β</script>", "@a, -b"]


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.texts, self.links = set(), [], []
        self.feed(path.read_text("utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.links += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, text):
        self.texts.append(text)


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    """One run with every option, on a zarr store with awkward labels, in a cp1252 terminal."""
    root = tmp_path_factory.mktemp("command")
    adata = small(["12h", "2d", "1m"])
    adata.obs["kind"] = adata.obs["kind"].cat.rename_categories(TYPES)
    adata.obs["donor"], adata.obs["clone"] = np.arange(270) % 5, np.arange(270) % 30
    adata.obsm["X_mine"] = adata.obsm.pop("X_pca")
    adata.write_zarr(root / "cells.zarr")
    words = "--time-key time --groupby kind --use-rep X_mine --model robust --clone-key clone --sample-key donor"
    words += " --bootstrap 5 --lambda1 0.2 --max-growth 7 --scale-cost median --graining 10"
    out, err = (io.TextIOWrapper(io.BytesIO(), encoding="cp1252") for _ in range(2))
    with contextlib.redirect_stdout(out), contextlib.redirect_stderr(err):
        status = main([str(root / "cells.zarr"), "--out", str(root / "new/β"), *words.split()])
    out.seek(0), err.seek(0)
    said = {"out": out.read(), "err": err.read()}
    assert status == 0, said
    return root / "new/β", said


def test_options_reach_the_job(finished):
    folder, _ = finished
    assert sorted(path.name for path in folder.iterdir()) == FILES
    adata = ad.read_h5ad(folder / "timo.h5ad")
    params, resampling = adata.uns["timo"]["params"], adata.uns["timo"]["bootstrap"]["params"]
    assert [params[name] for name in ("use_rep", "model", "clone_key")] == ["X_mine", "robust", "clone"]
    assert [params[name] for name in ("lambda1", "max_growth", "scale_cost")] == [0.2, 7, "median"]
    assert adata.uns["metacell"]["params"]["graining"] == 10
    assert (resampling["n_boot"], resampling["sample_key"]) == (5, "donor")
    assert list(tm.get.transitions(adata, "2d", "1m").index) == TYPES
    assert all(plt.imread(folder / name).std() > 0.03 for name in FIGURES)


def test_the_terminal_gets_the_order_the_diagnostics_and_each_warning_once(finished):
    _, said = finished
    assert "12h < 2d < 1m" in said["out"]
    assert "effective_ancestors" in said["out"]
    assert said["err"].count("had to be guessed") == 1
    assert "pass `--time-points`" in said["err"]


@pytest.mark.parametrize(("name", "get"), [("transitions", tm.get.transition_edges), ("growth", tm.get.growth)])
def test_the_tables_are_those_of_get_and_their_labels_stay_text(finished, name, get):
    folder, _ = finished
    expected, found = get(ad.read_h5ad(folder / "timo.h5ad")), pd.read_csv(folder / f"{name}.csv")
    numbers = expected.select_dtypes("float").columns
    assert "ci_low" in numbers
    np.testing.assert_allclose(found[numbers], expected[numbers], atol=1e-12)
    with (folder / f"{name}.csv").open(encoding="utf-8-sig", newline="") as file:
        labels = {row.get("type") or row["source"] for row in csv.DictReader(file)}
    assert labels == {"'=1+1", "<script>β</script>", "'@a, -b"}


def test_the_report_stands_alone_and_shows_labels_as_typed(finished):
    folder, _ = finished
    page = Page(folder / "report.html")
    assert "script" not in page.tags
    assert set(TYPES) <= set(page.texts)
    assert "".join(page.texts).count("had to be guessed") == 1
    embedded = [base64.b64decode(link.removeprefix("data:image/png;base64,")) for link in page.links]
    assert embedded == [(folder / name).read_bytes() for name in FIGURES]


def test_the_report_ends_with_the_methods_that_were_used(finished):
    methods = Page(finished[0] / "report.html").texts[-1]
    for words in ("X_mine", "'robust' model", "λ₁ = 0.2", "capped at 7-fold", "whole samples ('donor') 5 times"):
        assert words in methods


@pytest.mark.usefixtures("no_drawing")
def test_the_report_opens_with_the_true_changes_of_type_and_claims_no_other(tmp_path):
    assert main(["--model", "robust", "--bootstrap", "10", "--out", str(tmp_path)]) == 0
    text = "\n".join(Page(tmp_path / "report.html").texts)
    claims, _, rest = text.partition("What is undecided")
    claimed = set(re.findall(r"(\w+) gives rise to (\w+)", claims))
    assert claimed == {("Stem", "A"), ("Stem", "B"), ("A", "A1"), ("A", "A2")}
    assert "Support falls behind" in claims
    assert "Support outgrows the rest" not in claims
    assert "gives rise" not in rest


def test_each_reason_for_doubt_is_given_once_with_all_its_cases():
    table = pd.DataFrame({"source_time": [0.0, 1.0, 1.0, 0.0], "target_time": [1.0, 1.5, 1.5, 1.0]})
    table["verdict"], table["reason"] = ["undecided"] * 3 + ["gains"], ["few", "few", "capped", ""]
    assert sentences.undecided(table, pd.Series(list("AABC"))) == {
        "few": ["A (0 → 1, 1 → 1.5)"],
        "capped": ["B (1 → 1.5)"],
    }


@pytest.mark.parametrize("diagnostic", DIAGNOSTICS, ids=lambda diagnostic: diagnostic.name)
def test_whatever_a_diagnostic_names_is_an_option(diagnostic):
    named = re.findall("`([^` ]+)[^`]*`", for_the_shell(f"{diagnostic.words} {diagnostic.remedy}"))
    assert set(named) <= set(options.FLAGS.values())


@pytest.mark.parametrize(
    ("message", "expected"),
    [
        ("Use `model='robust'`, or raise `max_growth`.", "Use `--model robust`, or raise `--max-growth`."),
        ("Resample cells with `sample_key=None`.", "Resample cells without `--sample-key`."),
        ("Run `tm.tl.timo` with a larger `max_iter`.", "Run the command with a larger `--max-iter`."),
    ],
)
def test_advice_is_worded_as_options(message, expected):
    assert for_the_shell(message) == expected


def test_log_lines_reach_a_console_that_is_not_utf_8():
    before, console = sc.settings.logfile, io.TextIOWrapper(io.BytesIO(), encoding="cp1252")
    sc.settings.logfile, sc.settings.verbosity = console, "info"
    try:
        note("β cells, día 2")
    finally:
        sc.settings.logfile = before
    console.seek(0)
    assert r"\u03b2 cells, día 2" in console.read()


def test_the_module_runs_and_answers_without_loading_the_numerics():
    done = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "timo_sc", "--help"], capture_output=True, text=True
    )
    assert "--clone-key" in done.stdout
    assert "numpy" not in done.stderr


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    adata = small(["PS", "NP", "HF"], genes=3)
    adata.raw = adata
    adata.write_h5ad("cells.h5ad")
    return tmp_path


def contents(folder):
    return {path: path.is_file() and path.read_bytes() for path in folder.rglob("*")}


def assert_refused(folder, capsys, command, says):
    before = contents(folder)
    assert main(command.split()) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert says in line
    assert contents(folder) == before


@pytest.mark.parametrize(
    ("command", "says"),
    [
        ("absent.h5ad --out out", "no file absent.h5ad"),
        ("notes.txt --out out", "Cannot read notes.txt"),
        ("linked --out out", "no zarr store"),
        ("empty.zarr --out out", "Cannot read empty.zarr"),
        ("empty.zarr --out empty.zarr/out", "would change the input"),
        ("cells.h5ad --out notes.txt/out", "notes.txt is a file"),
        ("cells.h5ad --out new/out", "pass `--time-points`"),
        ("cells.h5ad --out out --groupby type", "--groupby type` is not a column"),
        ("cells.h5ad --out out --sample-key mouse", "--sample-key 'mouse' is not in the data"),
        ("cells.h5ad --out out --allowed notes.txt", "with the columns parent and child"),
        ("cells.h5ad --out linked", "would overwrite the input"),
    ],
)
def test_a_mistake_is_one_line_and_nothing_is_written(folder, capsys, command, says):
    (folder / "notes.txt").write_text("not an h5ad")
    (folder / "empty.zarr").mkdir()
    (folder / "empty.zarr" / "zarr.json").write_text("damaged")
    (folder / "linked").mkdir()
    (folder / "linked" / "timo.h5ad").hardlink_to(folder / "cells.h5ad")
    assert_refused(folder, capsys, command, says)


def test_a_folder_that_cannot_be_written_is_refused_before_reading(folder, capsys, monkeypatch):
    def refuse(**_):  # permissions would not bind a test that runs as root
        raise PermissionError(13, "Permission denied")

    monkeypatch.setattr(tempfile, "TemporaryDirectory", refuse)
    monkeypatch.delattr(ad, "read_h5ad")
    assert_refused(folder, capsys, "cells.h5ad --out out", "Cannot write to out: Permission denied")


@pytest.mark.filterwarnings("ignore:.*without encoding metadata")
def test_an_input_that_anndata_cannot_write_is_refused_before_solving(folder, capsys, monkeypatch):
    with h5py.File("cells.h5ad", "r+") as file:
        del file["raw/var"]
        file["raw"].create_group("var")["_index"] = np.array(["x", "y", "z"], dtype=h5py.string_dtype())
    monkeypatch.delattr(job, "_solve")
    assert main(["cells.h5ad", "--out", "out"]) == 1
    assert "not write it again: '_index'" in capsys.readouterr().err
    assert not (folder / "out").exists()


def full_disk():
    raise OSError("No space left on device")


@pytest.mark.parametrize(
    ("fail", "status"), [(full_disk, 1), (lambda: signal.raise_signal(signal.SIGTERM), 143)], ids=["disk", "SIGTERM"]
)
def test_a_failed_or_stopped_run_leaves_the_earlier_files(folder, monkeypatch, fail, status):
    for name in FILES:
        (folder / name).write_text("earlier")
    before = contents(folder)

    def draw(_, scratch):
        (scratch / "growth.png").write_text("half")
        fail()

    monkeypatch.setattr(job, "_draw", draw)
    assert main(["cells.h5ad", "--out", ".", "--time-points", "PS", "NP"]) == status
    assert contents(folder) == before
    assert signal.getsignal(signal.SIGTERM) == signal.SIG_DFL


@pytest.fixture
def no_drawing(monkeypatch):
    def draw(_, scratch):
        for name in FIGURES:
            plt.imsave(scratch / name, np.eye(2))

    monkeypatch.setattr(job, "_draw", draw)


@pytest.mark.usefixtures("no_drawing")
@pytest.mark.parametrize("opened_meanwhile", [False, True])
def test_a_locked_output_leaves_all_the_earlier_files(folder, capsys, monkeypatch, opened_meanwhile):
    for name in ("report.html", "transitions.csv"):
        (folder / name).write_text("earlier")
    replace = Path.replace

    def as_on_windows(path, target):
        if path == Path("transitions.csv") and not (opened_meanwhile and path == target):
            raise PermissionError(13, "The file is being used by another process")
        return replace(path, target)

    monkeypatch.setattr(Path, "replace", as_on_windows)
    if not opened_meanwhile:
        monkeypatch.delattr(job, "_solve")
    assert_refused(
        folder, capsys, "cells.h5ad --out . --groupby kind --time-points PS NP", "Cannot replace transitions"
    )


@pytest.mark.usefixtures("no_drawing")
def test_names_may_start_with_a_minus_sign(folder):
    adata = small(["-2h", "0h", "+4h"])
    adata.obs["-kind"] = adata.obs["kind"]
    adata.write_h5ad("-cells.h5ad")
    assert main(["-cells.h5ad", "--time-points", "-2h", "+4h", "--groupby", "-kind", "--out", "-24h"]) == 0
    assert ad.read_h5ad("-24h/timo.h5ad").uns["timo"]["time_points"].tolist() == ["-2h", "+4h"]


@pytest.mark.usefixtures("no_drawing")
def test_the_objects_metacells_are_used_until_the_advice_to_replace_them_is_followed(folder, capsys):
    adata = small()
    adata.obs["metacell"] = own = [f"mine {i % 7}" for i in range(adata.n_obs)]
    adata.write_h5ad("cells.h5ad")
    for words, used in (([], "metacell"), (["--new-metacells"], "new_metacell")):
        assert main(["cells.h5ad", "--groupby", "kind", "--out", "out", *words]) == 0
        assert ("Add `--new-metacells`" in capsys.readouterr().err) == (not words)
        solved = ad.read_h5ad("out/timo.h5ad")
        assert solved.obs["metacell"].tolist() == own
        assert solved.uns["timo"]["params"]["metacell_key"] == used


@pytest.mark.usefixtures("no_drawing")
def test_an_h5mu_file_gives_the_result_of_its_modality(folder):
    mudata, adata = pytest.importorskip("mudata"), small(genes=3)
    if version("anndata") == "0.14.0":
        pytest.skip("mudata cannot write files beside this anndata")
    with ad.settings.override(allow_write_nullable_strings=True):
        mudata.MuData({"rna": adata.copy()}).write_h5mu("cells.h5mu")
    assert main(["cells.h5mu", "--time-key", "rna:time", "--groupby", "rna:kind", "--out", "out"]) == 0
    tm.tl.timo(adata, groupby="kind")
    np.testing.assert_allclose(pd.read_csv("out/growth.csv")["growth"], tm.get.growth(adata)["growth"])
    assert "timo_growth_rate" in mudata.read_h5mu("out/timo.h5mu").obs
