from __future__ import annotations

import re
from collections.abc import Sequence
from typing import Any, Literal

import numpy as np
from anndata import AnnData
from scipy.special import expit

from timo_sc._core.arrays import Floats
from timo_sc._data import arguments, gene_sets, obs
from timo_sc._data.expression import Expression
from timo_sc._data.gene_scores import gene_scores
from timo_sc._data.messages import InputError, Step, listing, warn
from timo_sc._data.prior import recorded_prior
from timo_sc._data.timeline import Timeline, storable
from timo_sc._store.changes import Changes, check_free
from timo_sc._store.layout import FORMAT_VERSION
from timo_sc._store.metacell_record import read_times

# A rate per day rises from 0.3 to 1.7 with the score. Each has the steepness and the midpoint of its logistic curve.
_LEAST_RATE, _RATE_RANGE = 0.3, 1.4
_CURVES = {"proliferation": (8, 0.25), "apoptosis": (20, 0.1)}
_DAYS_PER_UNIT = {
    "days?|dpf|dpc|dpi": 1,
    "hours?|hrs?|hpf|hpi": 1 / 24,
    "weeks?|wpc|pcw": 7,
    "minutes?|mins?": 1 / 1440,
}
_LONGEST = 365  # days; not much more would overflow
_WIDEST_RATIO = 1_000  # beyond this, the slower cells are as good as dead


def growth_prior(
    adata: AnnData,
    time_key: str | None = None,
    *,
    organism: Literal["human", "mouse"] | None = None,
    proliferation: str | Sequence[str] | None = None,
    apoptosis: str | Sequence[str] | None = None,
    days: float | Sequence[float] | None = None,
    layer: str | None = None,
    use_raw: bool = False,
    gene_symbols: str | None = None,
    time_points: Sequence[Any] | None = None,
    key_added: str = "growth_prior",
    copy: bool = False,
) -> AnnData | None:
    """Estimate each cell's growth from proliferation and apoptosis genes, as a prior for `tl.timo`.

    This is the model of Schiebinger et al. (2019), as in Waddington-OT and moscot. With σ the logistic function and
    s the score of :func:`scanpy.tl.score_genes`, the rates per day are birth = 0.3 + 1.4 σ(8 (s - 0.25)) and
    death = 0.3 + 1.4 σ(20 (s - 0.1)), and the factor is exp((birth - death) · days). The curves were chosen for
    reprogramming mouse fibroblasts, and a wrong prior is worse than none. Expression is read in slices.

    Parameters
    ----------
    adata
        Cells with log-normalised expression of all genes, not only the highly variable ones. Any total and any
        base of the logarithm will do: the scores are those of ln(1 + counts per 10,000).
    time_key
        The obs column of time points; by default that of the metacells, or else the one with a usual name.
    organism
        Whose built-in genes to use for a set that is not given: the cell-cycle genes of Tirosh et al. (2016), and
        MSigDB's hallmark set of apoptosis (human) or of the p53 pathway (mouse). If neither set is given, it is told
        from the spelling of the genes. If only one is, and no `organism`, the other rate is 0.
    proliferation, apoptosis
        Your own genes, or the name of an obs column of scores.
    days
        The length of the intervals in days: one number, or one for each. By default it is read from the labels
        (`8h`, `E7.5`), or from bare numbers in a column whose name has the unit (`day`, `hpf`).
    layer
        The layer to read instead of `X`. A MuData's genes are those of its modality `rna`, or of the only one with
        an `X`; `"other:X"` or `"other:counts"` names another.
    use_raw
        Read `adata.raw` instead.
    gene_symbols
        The column of `var` that names the genes, instead of `var_names`.
    time_points
        The time points to use, in order; by default those of the metacells, or else all.
        Give :func:`timo_sc.tl.timo` the same.
    key_added
        The obs column to write, which :func:`timo_sc.tl.timo` takes as `prior_growth`.
    copy
        Return a copy instead of changing `adata`.

    Returns
    -------
    `None`, or the copy, with these fields:

    `obs[key_added]`
        The factor by which a cell multiplies until the next time point; NaN at the last.
    `obs[f"{key_added}_proliferation"]`, `obs[f"{key_added}_apoptosis"]`
        The scores that were computed.
    `uns[key_added]["params"]`
        The `time_key`, the `time_points` and the `days` between them.

    Examples
    --------
    >>> adata = tm.datasets.simulate()
    >>> cycling = adata.var_names[adata.var["program"] == "Stem"]
    >>> tm.pp.growth_prior(adata, proliferation=cycling)
    >>> tm.tl.timo(adata, groupby="cell_type", prior_growth="growth_prior")
    """
    changes = Changes(adata, copy=copy)
    arguments.choice("organism", organism, ("human", "mouse", None))
    arguments.field_name("key_added", key_added)
    time_key, timeline = read_times(adata, time_key, time_points)
    given = {"proliferation": proliferation, "apoptosis": apoptosis}
    columns = {kind: value for kind, value in given.items() if isinstance(value, str) and obs.has_column(adata, value)}
    own = {kind: genes for kind, genes in given.items() if genes is not None and kind not in columns}
    missing = [kind for kind, value in given.items() if value is None]
    built_in = missing if organism is not None or len(missing) == len(given) else []
    _check_key(adata, key_added, [*own, *built_in], [time_key, *columns.values()])
    lengths = _interval_days(timeline, time_key, days)
    scores = {kind: _stored_scores(adata, timeline, kind, column) for kind, column in columns.items()}

    step = Step("estimating growth from genes")
    if own or built_in:
        expression = Expression(adata, layer, use_raw, gene_symbols)
        sets = {kind: expression.genes.find(genes) for kind, genes in own.items()}
        sets |= gene_sets.find(expression.genes, built_in, organism)
        for kind, values in gene_scores(expression, timeline, sets, adata.n_obs).items():
            scores[kind] = values
            changes.obs(f"{key_added}_{kind}", values)

    birth, death = (_rate(kind, scores[kind]) if kind in scores else np.zeros(adata.n_obs) for kind in _CURVES)
    prior = np.full(adata.n_obs, np.nan)
    for cells, length in zip(timeline.cells[:-1], lengths, strict=True):
        prior[cells] = np.exp((birth[cells] - death[cells]) * length)
    _warn_if_extreme(timeline, prior)
    changes.obs(key_added, prior)
    params = {"time_key": time_key, "time_points": storable(timeline.labels), "days": np.array(lengths)}
    changes.uns(key_added, {"format_version": FORMAT_VERSION, "params": params})
    step.finished(f"obs[{key_added!r}], for `prior_growth={key_added!r}`")
    return changes.commit()


def _check_key(adata: AnnData, key: str, scored: list[str], inputs: list[str]) -> None:
    """Refuse a key whose fields hold anything but an earlier prior, which `anndata.concat` leaves without a record."""
    columns = [key, *(f"{key}_{kind}" for kind in scored)]
    if recorded_prior(adata, key) is None:
        check_free(adata, key, [key], "uns")
        left_over = len(columns) > 1 and all(obs.has_column(adata, name) for name in columns)
        check_free(adata, key, [] if left_over else columns)
    check_free(adata, key, [name for name in columns if name in inputs])


def _rate(kind: str, scores: Floats) -> Floats:
    steepness, midpoint = _CURVES[kind]
    return np.asarray(_LEAST_RATE + _RATE_RANGE * expit(steepness * (scores - midpoint)))


def _stored_scores(adata: AnnData, timeline: Timeline, kind: str, column: str) -> Floats:
    scores = obs.numbers(adata, column, kind)
    if n_bad := np.count_nonzero(~np.isfinite(scores[np.concatenate(timeline.cells[:-1])])):
        raise InputError(f"{n_bad} cells have no finite score in obs[{column!r}]. Score them, or remove them.")
    return scores


def _interval_days(timeline: Timeline, time_key: str, days: float | Sequence[float] | None) -> Floats:
    """Give the length of each interval: as the user states it, as the labels do, or in the column name's unit."""
    pairs = [timeline.pair_name(pair) for pair in range(len(timeline.labels) - 1)]
    if days is not None:
        lengths = np.array([arguments.positive("days", length) for length in arguments.several(days)])
        if len(lengths) not in (1, len(pairs)):
            raise InputError(f"`days` must be one number or one for each of {listing(pairs)}, not {len(lengths)}.")
        lengths = np.broadcast_to(lengths, len(pairs))
    elif timeline.unit is not None:
        lengths = timeline.days()
    else:
        words = re.findall(r"[A-Z]?[a-z]+|[A-Z]+", time_key)
        units = [n for name, n in _DAYS_PER_UNIT.items() if any(re.fullmatch(name, word.lower()) for word in words)]
        lengths = timeline.gaps() * (units[0] if len(units) == 1 else np.nan)
    if unknown := [pair for pair, length in zip(pairs, lengths, strict=True) if np.isnan(length)]:
        raise InputError(
            f"The rates are per day, but obs[{time_key!r}] does not tell how long {listing(unknown)} lasts. "
            f"Pass `days=`: one number, or the length in days of each of the {len(pairs)} intervals."
        )
    if lengths.max() > _LONGEST:
        raise InputError(
            f"An interval of {lengths.max():g} days is too long to extrapolate daily rates over. "
            f"Pass `days=` with at most {_LONGEST}, or leave the prior out."
        )
    return lengths


def _warn_if_extreme(timeline: Timeline, prior: Floats) -> None:
    bounds = [np.quantile(prior[cells], [0.05, 0.95]) for cells in timeline.cells[:-1]]
    if wide := [timeline.pair_name(pair) for pair, (low, high) in enumerate(bounds) if high / _WIDEST_RATIO > low]:
        warn(
            f"Over {listing(wide)} the prior differs more than {_WIDEST_RATIO:,}-fold between cells, so a few will "
            "be the ancestors of all. Cells hardly keep their rates for so long; consider a smaller `days=`."
        )
