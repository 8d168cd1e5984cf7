"""The main job, from the input file to the outputs."""

from __future__ import annotations

from argparse import Namespace
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
from anndata import AnnData

import timo_sc as tm

from . import files
from .options import COURSE, MODEL
from .report import Report

_REPORT = "report.html"
_TABLES = ("transitions.csv", "growth.csv")
_FIGURES = ("transitions.png", "lineage.png", "growth.png", "growth_variance.png")


def run(options: Namespace, warned: list[str]) -> str:
    """Do the job, and give a summary for the terminal. `warned` fills with the warnings as it goes."""
    result = "timo.h5mu" if files.is_h5mu(options.data) else "timo.h5ad"
    outputs = (_REPORT, result, *_TABLES, *_FIGURES)
    files.check_paths([path for path in (options.data, options.allowed) if path is not None], options.out, outputs)
    with files.staging(options.out) as folder:
        adata = tm.datasets.simulate() if options.data is None else files.read(options.data)
        _check_sample_key(adata, options.sample_key)
        files.check_writable(adata, folder / result)
        _solve(adata, options)

        report = Report(options, adata, warned, figures=folder)
        for name, table in zip(_TABLES, (report.edges, report.growth), strict=True):
            files.write_csv(table, folder / name)
        _draw(adata, folder)
        files.write(adata, folder / result)
        (folder / _REPORT).write_text(report.html(), encoding="utf-8", errors="replace")
    return f"{report.summary()}\nwrote {', '.join(outputs)} to {options.out}"


def _check_sample_key(adata: AnnData, key: str | None) -> None:
    """Refuse now what the bootstrap would refuse only after the fit."""
    modalities = getattr(adata, "mod", {})
    known = [*adata.obs, *(f"{name}:{column}" for name, modality in modalities.items() for column in modality.obs)]
    if key is not None and key not in known and not any(key in modality.obs for modality in modalities.values()):
        raise ValueError(f"--sample-key {key!r} is not in the data. Choose from {', '.join(map(repr, known))}.")


def _solve(adata: AnnData, options: Namespace) -> None:
    course, model = _given(options, COURSE), _given(options, [*MODEL, "metacell_key"])
    if options.data is None:
        course.setdefault("groupby", "cell_type")
    if options.allowed is not None:
        model["allowed"] = files.read_lineage(options.allowed)
    if options.new_metacells:
        from_another_tool = "metacell" in adata.obs and "metacell" not in adata.uns
        model["metacell_key"] = "new_metacell" if from_another_tool else "metacell"
        tm.pp.metacells(adata, **course, graining=options.graining, key_added=model["metacell_key"])
    tm.tl.timo(adata, **course, **model)
    if options.bootstrap is not None:
        tm.tl.bootstrap(adata, n_boot=options.bootstrap, sample_key=options.sample_key)
        tm.tl.sensitivity(adata)


def _given(options: Namespace, names: Iterable[str]) -> dict[str, Any]:
    return {name: value for name in names if (value := getattr(options, name)) is not None}


def _draw(adata: AnnData, folder: Path) -> None:
    plt.switch_backend("Agg")
    axes = (
        tm.pl.transitions(adata, show=False),
        tm.pl.lineage(adata, show=False),
        tm.pl.growth(adata, show=False),
        tm.pl.growth_variance(adata, show=False)[0],
    )
    for name, ax in zip(_FIGURES, axes, strict=True):
        figure = ax.get_figure(root=True)
        assert figure is not None
        figure.savefig(folder / name, dpi=300, bbox_inches="tight")
        plt.close(figure)
