"""Our k-means, neighbour search and community detection beside the libraries', by CPU time on one thread.

A library is given ever more effort until it is as good as ours, and is timed at that setting.
"""

import random
import time
from functools import partial

import numpy as np
import pandas as pd
from common import report
from scipy import sparse
from seacells_peer import scatter
from simulations import blob, course
from threadpoolctl import threadpool_limits

from timo_sc._core.arrays import indicator
from timo_sc._core.clustering import communities, neighbors
from timo_sc._core.clustering.kmeans import kmeans
from timo_sc._core.clustering.partition import KMEANS_ROUNDS

GROUP_SIZES = (2_000, 15_000)
K = neighbors.N_NEIGHBORS


def _cpu_seconds(call):
    start = time.process_time()
    result = call()
    return time.process_time() - start, result


def _compare(n_cells, ours, ladders, quality, margin):
    """Time each method at the first setting whose quality (higher is better) is within `margin` of ours."""
    rows, needed = [], -np.inf
    with threadpool_limits(1):
        for name, ladder in {"timo_sc": [ours], **ladders}.items():
            for call in ladder:
                seconds, result = _cpu_seconds(call)
                if (score := quality(result)) >= needed:
                    break
            seconds = min(seconds, *(_cpu_seconds(call)[0] for _ in range(3 if seconds < 1 else 1)))
            rows.append(
                {"cells": n_cells, "method": name, "seconds": seconds, "quality": score, "as good": score >= needed}
            )
            needed = rows[0]["quality"] - margin * abs(rows[0]["quality"])
    table = pd.DataFrame(rows)
    return table.assign(**{"times ours": table["seconds"] / table["seconds"][0]})


def _kmeans_table(n):
    import faiss
    from sklearn.cluster import KMeans

    points, k, efforts = blob(n, np.random.default_rng(0)), round(n / 75), (1, 2, 3, 4, 6, 8, 12, 20)

    def by_sklearn(init, rounds):
        return KMeans(k, init=init, n_init=1, max_iter=rounds, random_state=0).fit(points).labels_

    def by_faiss(rounds):
        model = faiss.Kmeans(points.shape[1], k, niter=rounds)
        model.train(points)
        return model.assign(points)[1]

    ladders = {
        "scikit-learn, k-means++": [partial(by_sklearn, "k-means++", rounds) for rounds in efforts],
        "scikit-learn, random start": [partial(by_sklearn, "random", rounds) for rounds in efforts],
        "faiss": [partial(by_faiss, rounds) for rounds in efforts],
    }

    def ours():
        return kmeans(points, k, np.random.default_rng(0), KMEANS_ROUNDS)

    return _compare(n, ours, ladders, lambda labels: -scatter(points, labels), 0.002)


def library_kmeans():
    """Quality is minus the scatter."""
    report("library_kmeans", pd.concat(map(_kmeans_table, GROUP_SIZES)))


def _neighbors_table(n):
    import faiss
    from pynndescent import NNDescent
    from sklearn.neighbors import NearestNeighbors

    points = blob(n, np.random.default_rng(0))

    def by_sklearn():
        return NearestNeighbors(n_neighbors=K, algorithm="brute").fit(points).kneighbors(points, return_distance=False)

    def by_faiss(kind, setting):
        index = faiss.index_factory(points.shape[1], kind)
        index.train(points)
        index.add(points)
        faiss.ParameterSpace().set_index_parameters(index, setting)
        return index.search(points, K)[1]

    def by_pynndescent(n_neighbors):
        return NNDescent(points, n_neighbors=n_neighbors, random_state=0, n_jobs=1).neighbor_graph[0][:, :K]

    ladders = {
        "scikit-learn": [by_sklearn],
        "faiss, exact": [partial(by_faiss, "Flat", "")],
        "faiss, lists": [partial(by_faiss, f"IVF{n // 192},Flat", f"nprobe={p}") for p in (6, 8, 12, 14, 16, 20)],
        "faiss, HNSW": [partial(by_faiss, "HNSW16", f"efSearch={effort}") for effort in (16, 32, 64)],
        "pynndescent": [partial(by_pynndescent, n_neighbors) for n_neighbors in (15, 20, 30)],
    }
    exact = by_sklearn()

    def recall(found):
        return (exact[:, :, None] == found[:, None, :]).any(axis=2).mean()

    return _compare(n, lambda: neighbors.nearest(points, points, K, np.random.default_rng(0))[0], ladders, recall, 0.01)


def library_neighbors():
    """Quality is the recall of 15 neighbours."""
    report("library_neighbors", pd.concat(map(_neighbors_table, GROUP_SIZES)))


def library_communities():
    """Quality is modularity. Handing the graph to the library is not timed."""
    import igraph
    import networkx as nx

    points = course({"0": 10_000, "1": 10_000}, [30, 40]).obsm["X_pca"]
    kernel = neighbors.adaptive_kernel(points, np.random.default_rng(0))
    edges = sparse.triu(kernel.astype(float), 1, format="coo")
    graph = sparse.csr_array(edges + edges.T)
    for_igraph = igraph.Graph(len(points), np.column_stack(edges.coords).tolist(), edge_attrs={"weight": edges.data})
    for_networkx = nx.from_scipy_sparse_array(graph)
    random.seed(0)  # igraph draws from this generator

    def by_leiden(rounds):
        return for_igraph.community_leiden("modularity", "weight", n_iterations=rounds).membership

    def by_networkx():
        labels = np.empty(len(points), int)
        for label, nodes in enumerate(nx.community.louvain_communities(for_networkx, seed=0)):
            labels[list(nodes)] = label
        return labels

    def modularity(labels):
        collapse = indicator(np.asarray(labels), max(labels) + 1)
        between = (collapse @ graph @ collapse.T).toarray() / graph.sum()
        return between.trace() - np.square(between.sum(axis=0)).sum()

    ladders = {
        "igraph, Louvain": [lambda: for_igraph.community_multilevel("weight").membership],
        "igraph, Leiden": [partial(by_leiden, rounds) for rounds in (1, 2, 4)],
        "networkx": [by_networkx],
    }

    def ours():
        return communities._louvain(graph, 1.0, np.random.default_rng(0))[0]

    report("library_communities", _compare(len(points), ours, ladders, modularity, 0.002))


BENCHMARKS = [library_kmeans, library_neighbors, library_communities]
