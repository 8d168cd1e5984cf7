import dataclasses
import functools
import hashlib
import http.server
import socket
import tempfile
import threading

import anndata as ad
import numpy as np
import pytest
from helpers import small

import timo_sc as tm
from timo_sc._data.messages import InputError
from timo_sc.datasets import _published


def test_simulated_shares_follow_the_true_growth():
    obs = tm.datasets.simulate(4_000, n_genes=90, split=0.6).obs
    shares = obs.groupby("day")["true_fate"].value_counts(normalize=True).unstack()
    growth = obs.groupby(["day", "true_fate"], observed=True)["true_growth_rate"].first().unstack()
    np.testing.assert_allclose((shares * growth)[:-1], shares[1:], atol=0.04)
    assert (obs.query("day == 2 and cell_type == 'Stem'")["true_fate"] != "B").mean() == pytest.approx(0.6, abs=0.03)
    with pytest.raises(InputError, match="one number or 5"):
        tm.datasets.simulate([100, 100])


def test_the_mixture_converges_to_its_truth():
    adata = tm.datasets.mixture(6, 20_000, n_dims=10)
    tm.tl.timo(adata, groupby="cell_type")
    truth = adata.uns["truth"]
    np.testing.assert_allclose(tm.get.coupling(adata, 0, 1), truth["coupling"], atol=0.005)
    np.testing.assert_allclose(tm.get.transitions(adata, 0, 1, normalize=None), truth["transitions"], atol=0.005)
    np.testing.assert_allclose(tm.get.growth(adata)["growth"], truth["type_growth"]["growth"], atol=0.03)
    assert tm.datasets.mixture(6, 5, n_dims=10, rng=1).uns["truth"]["coupling"].equals(truth["coupling"])


@pytest.mark.usefixtures("downloaded")
def test_the_cardiac_table_becomes_the_course_that_the_benchmarks_use(real_data):
    adata, expected = tm.datasets.cardiac(), ad.read_h5ad(real_data / "bargaje2017_cardiac.h5ad")
    np.testing.assert_allclose(adata.X, expected.X, atol=1e-5)
    assert adata.obs["day"].tolist() == expected.obs["day"].tolist()
    assert adata.var_names.tolist() == expected.var_names.tolist()
    assert "Bargaje" in adata.uns["credit"]


def fetch_from(port, content, monkeypatch):
    url, sha256 = f"http://127.0.0.1:{port}/file.h5ad", hashlib.sha256(content).hexdigest()
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    monkeypatch.setattr(
        _published, "_HEMATOPOIESIS", dataclasses.replace(_published._HEMATOPOIESIS, url=url, sha256=sha256)
    )


@pytest.fixture
def server(tmp_path, monkeypatch):
    """Serve a small file of our own on loopback, in place of the real one."""
    (served := tmp_path / "served").mkdir()
    small(genes=3).write_h5ad(served / "file.h5ad")
    handler = functools.partial(http.server.SimpleHTTPRequestHandler, directory=served)
    with http.server.HTTPServer(("127.0.0.1", 0), handler) as running:
        threading.Thread(target=running.serve_forever, daemon=True).start()
        fetch_from(running.server_port, (served / "file.h5ad").read_bytes(), monkeypatch)
        yield running
        running.shutdown()


def test_the_download_is_cached_credited_and_fails_clearly_offline(server, tmp_path):
    adata = tm.datasets.hematopoiesis(tmp_path / "cache")
    np.testing.assert_allclose(adata.X, np.log1p(small(genes=3).X))
    assert "Weinreb" in adata.uns["credit"]
    server.shutdown()
    server.server_close()
    assert tm.datasets.hematopoiesis(tmp_path / "cache").shape == adata.shape
    with pytest.raises(OSError, match=r"Could not download.*save it as .*empty"):
        tm.datasets.hematopoiesis(tmp_path / "empty")


@pytest.mark.usefixtures("server")
def test_a_read_only_cache_is_read_and_an_empty_one_is_named(tmp_path, monkeypatch):
    expected = tm.datasets.hematopoiesis(tmp_path / "cache")

    def refuse(*_, **__):  # permissions would not bind a test that runs as root
        raise PermissionError

    monkeypatch.setattr(tempfile, "NamedTemporaryFile", refuse)
    assert tm.datasets.hematopoiesis(tmp_path / "cache").shape == expected.shape
    with pytest.raises(PermissionError, match=r"Cannot write to .*empty.*cache_dir"):
        tm.datasets.hematopoiesis(tmp_path / "empty")


def test_a_server_that_never_answers_is_given_up(tmp_path, monkeypatch):
    with socket.create_server(("127.0.0.1", 0)) as silent:
        fetch_from(silent.getsockname()[1], b"", monkeypatch)
        monkeypatch.setattr(_published, "_TIMEOUT_SECONDS", 0.05)
        with pytest.raises(OSError, match=r"Could not download.*Timeout"):
            tm.datasets.hematopoiesis(tmp_path)


@pytest.mark.usefixtures("server")
def test_a_damaged_download_is_discarded(tmp_path):
    (tmp_path / "served" / "file.h5ad").write_bytes(b"something else")
    with pytest.raises(OSError, match="expected hash"):
        tm.datasets.hematopoiesis(tmp_path / "cache")
    assert not list((tmp_path / "cache").iterdir())
