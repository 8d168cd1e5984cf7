"""Known lineage."""

import anndata as ad
import numpy as np
import pandas as pd
import pytest
from helpers import blobs, doubts_ignored, refused, said, saved

import timo_sc as tm
from timo_sc._data.lineage import read_edges, read_layers

EDGES = [("B", "C")]
pytestmark = pytest.mark.filterwarnings("ignore:.*(plausible ancestor|follows drift|may not fit)")


def course(n_b=60):
    """C lies next to A, and comes from B."""
    late = {"A": (60, 0), "B": (30, 6), "C": (60, 1.5)}
    return blobs({0: {"A": (90, 0), "B": (n_b, 6)}, 1: late, 2: late})


@pytest.mark.parametrize("model", ["paper", "robust"])
@pytest.mark.parametrize("allowed", [EDGES, {"B": ["C"]}, pd.DataFrame(EDGES)], ids=["pairs", "mapping", "table"])
def test_forbidden_pairs_get_exactly_no_mass(allowed, model):
    adata = course()
    tm.tl.timo(adata, groupby="kind", allowed=allowed, model=model)
    joint = tm.get.transitions(adata, 0, 1, normalize=None)
    np.testing.assert_allclose(joint, [[0.4, 0, 0], [0, 0.2, 0.4]], atol=1e-12)
    assert joint.loc["A", "C"] == joint.loc["A", "B"] == joint.loc["B", "A"] == 0


def test_mixed_metacells_are_divided():
    adata = course()
    adata.obs["mixed"] = np.arange(adata.n_obs) % 4
    tm.tl.timo(adata, groupby="kind", allowed=EDGES, metacell_key="mixed")
    assert tm.get.transitions(adata, 0, 1).loc["A", "C"] == 0


@pytest.mark.parametrize("form", ["h5ad", "zarr"])
def test_it_binds_later_steps_after_saving_and_renaming(form, tmp_path):
    adata = course()
    tm.tl.timo(adata, groupby="kind", allowed=EDGES, model="robust")
    adata = saved(adata, tmp_path, form)
    adata.obs["kind"] = adata.obs["kind"].astype(str).map({"A": "z", "B": "y", "C": "x"})
    tm.tl.bootstrap(adata, n_boot=10, interval="percentile")
    edges = tm.get.transition_edges(adata).set_index(["source_time", "source", "target"])
    assert edges.loc[(0, "z", "x"), "ci_high"] == 0 < edges.loc[(0, "y", "x"), "ci_low"]
    adata.obs.loc["c0", "kind"] = "y"
    with refused(adata, "changed their label.*Run `tm.tl.timo` again"):
        tm.get.growth(adata)


def test_a_type_without_allowed_descendants_dies():
    adata = blobs({0: {"A": (50, 0), "gone": (50, 0.5)}, 1: {"A": (50, 0)}, 2: {"A": (50, 0)}})
    with doubts_ignored():
        tm.tl.timo(adata, groupby="kind", allowed=[])
    assert tm.get.growth(adata)["growth"].round(9).tolist() == [2, 0, 1]
    assert tm.get.transitions(adata, 0, 2, normalize=None)["A"].round(9).tolist() == [1, 0]


@pytest.mark.parametrize(
    ("options", "match"),
    [
        ({"allowed": [("B", "D")]}, "names 'D', but obs.'kind'. has only 'A', 'B', 'C'"),
        ({"allowed": [("C", "B")]}, "no source among the earlier cells: 'C' in 0 → 1"),
        ({"allowed": EDGES, "model": "robust"}, "`max_growth=10` in 0 → 1: the late types 'B', 'C'.*sources 'B'"),
        ({"allowed": EDGES, "lambda1": np.inf}, "`lambda1=inf` in 0 → 1: the late types 'B', 'C'"),
        ({"allowed": EDGES, "groupby": None}, "needs `groupby=`"),
        ({"allowed": "B"}, "list of pairs"),
    ],
)
def test_what_cannot_be_met_is_refused_by_name(options, match):
    adata = course(n_b=3)
    with refused(adata, match):
        tm.tl.timo(adata, **{"groupby": "kind", **options})


def test_a_graphs_edges_and_lists_of_children_are_read_as_pairs():
    graph = pytest.importorskip("networkx").DiGraph(EDGES)
    tables = []
    for edges in (EDGES, graph.edges, graph.adj, pd.DataFrame({"parent": ["B"], "children": [["B", "C"]]})):
        solved = tm.tl.timo(course(), groupby="kind", allowed=edges, time_points=[1, 2], copy=True)
        tables.append(solved.uns["timo"]["params"]["allowed"].tolist())
    assert ["B", "C"] in tables[0]
    assert tables == tables[:1] * 4


def forms(a, b, stem):
    """One lineage, in which `stem` becomes `a` and `b`, as people write it down."""
    names = [a, b, stem]
    square = pd.DataFrame([[0, 0, 0], [0, 0, 0], [1, 1, 0]], names, names)
    pairs = pd.DataFrame({"child": [a, b], "parent": stem})
    weighted = pd.DataFrame({"weight": [0.5, 2, 0], "to": [a, b, stem], "from": [stem, stem, a]})
    return [
        pairs,
        pairs.set_index("child"),
        pairs.set_index("child")["parent"],
        pairs.to_dict("list"),
        pairs.to_records(index=False),
        pairs.reset_index(names="Unnamed: 0"),
        pairs.set_axis(["cell_type", "derivedFrom"], axis=1).assign(depth=0),
        pairs.set_axis(["target", "source"], axis=1).assign(source_time=0, target_time=1).iloc[:, ::-1],
        weighted,
        weighted.assign(allowed=["yes", "yes", "no"]).drop(columns="weight"),
        weighted.set_index(["from", "to"])["weight"],
        pd.DataFrame([(stem, a, 1), (stem, b, 3), (a, b, 0), (b, a, 0)]),
        pd.Series({stem: [a, b]}),
        pd.crosstab(pairs["child"], pairs["parent"]),
        square,
        square > 0,
        square.iloc[2:],
        pd.DataFrame([(stem, a), (stem, b)], ["0", "1"], ["0", "1"]),
        pairs.assign(comment=np.nan),
        square.iloc[::-1] * 0.3,
        square.where(square > 0),
        square.rename(columns=str).reset_index(names="Unnamed: 0"),
        square.T.rename_axis(index="child"),
        square.to_dict("index"),
    ]


@pytest.mark.parametrize("names", [("A", "B", "Stem"), ("0", "1", "2"), (0, 1, 2)], ids=str)
def test_a_table_is_read_by_its_names_and_values(names):
    a, b, stem = texts = list(map(str, names))
    for form in forms(*names):
        assert read_edges("allowed", form, set(texts)) == {(stem, a), (stem, b)}, form


def test_a_table_that_can_be_read_two_ways_is_refused_or_its_reading_shown():
    adata = course()
    with refused(adata, "column 'forbidden'.*'weight'"):
        tm.tl.timo(adata, groupby="kind", allowed=pd.DataFrame({"parent": ["B"], "child": "C", "forbidden": False}))
    with pytest.raises(ValueError, match="lists pairs or is a table of types"):
        read_edges("allowed", pd.DataFrame([[2, 0, 1], [2, 1, 1], [0, 1, 0]]), set("012"))
    (warning,) = said(read_edges, "allowed", pd.DataFrame({"Tochter": ["C"], "Mutter": "B"}), set("ABC"))
    assert "'Tochter' is read as the parents" in warning


def test_the_tables_of_a_lazy_object_and_of_layers_are_read_alike(tmp_path):
    adata = course()
    adata.uns["pairs"] = pd.DataFrame({"child": ["C"], "parent": "B"})
    adata.uns["square"] = pd.DataFrame(np.eye(3, k=1) * [0, 0, 1], list("ABC"), list("ABC"))
    adata.uns["mapping"], adata.uns["array"] = {"B": ["C"]}, np.array(EDGES)
    adata.write_zarr(tmp_path / "cells.zarr")
    for name, form in ad.experimental.read_lazy(tmp_path / "cells.zarr").uns.items():
        assert read_edges("allowed", form, set("ABC")) == set(EDGES), name
    layers = pd.DataFrame({"layer": ["x", "y"], "type": ["A", "B"]})
    for form in (layers, layers.set_index("type"), layers.set_index("type")["layer"], {"A": "x", "B": "y"}):
        assert read_layers(form, set("ABC")) == {("A", "x"), ("B", "y")}
