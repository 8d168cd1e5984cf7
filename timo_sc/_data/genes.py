"""Finding genes by the names that the user calls them."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence

import numpy as np
import pandas as pd
from anndata import AnnData

from timo_sc._core.arrays import Ints

from . import arguments
from .messages import NotFoundError, listing, warn
from .storage import in_memory


class Genes:
    """The genes of an object or of its `.raw`, named by the column `symbols`. Messages call the object `path`."""

    def __init__(self, owner: AnnData, path: str, symbols: str | None, *, use_raw: bool) -> None:
        self._owner, self._path, self._symbols, self._use_raw = owner, path, symbols, use_raw
        self._var_path = f"{path}.raw.var" if use_raw else f"{path}.var"
        self.var: pd.DataFrame = in_memory(owner.raw.var if use_raw else owner.var)
        self.names = self._gene_names()

    def find(self, genes: str | Sequence[str] | None, *, complain: bool = True) -> Ints:
        """Give the positions of genes, None meaning all. A name in another case counts if only one gene has it."""
        if genes is None:
            return np.arange(len(self.names))
        exact, folded = defaultdict(list), defaultdict(list)
        for position, name in enumerate(self.names):
            exact[name].append(position)
            folded[name.casefold()].append(position)
        asked = map(str, arguments.several(genes))
        matches = {gene: exact.get(gene) or folded.get(gene.strip().casefold(), []) for gene in asked}
        found = dict.fromkeys(positions[0] for positions in matches.values() if len(positions) == 1)
        if not complain:
            return np.array(list(found), int)

        searched = f"`{self._var_path}_names`" if self._symbols is None else f"`{self._var_path}[{self._symbols!r}]`"
        absent = [gene for gene, positions in matches.items() if not positions]
        ambiguous = [gene for gene, positions in matches.items() if len(positions) > 1]
        kinds = {f"not in {searched}": absent, "matching several genes": ambiguous}
        problems = "; ".join(f"{len(names)} {what}: {listing(names)}" for what, names in kinds.items() if names)
        if not found:
            remedy = self.whereabouts(absent) or f"Name them as {searched} does: {listing(self.names[:3])}."
            raise NotFoundError(f"None of the genes can be used ({problems or 'the list is empty'}). {remedy}")
        if problems:
            warn(f"Some genes are left out. {problems}. {self.whereabouts(absent)}".strip())
        return np.array(list(found))

    def whereabouts(self, genes: Sequence[str], more_than: int = 0) -> str:
        """Say under which other arguments the most of these genes are found, if any are."""
        wanted = {gene.strip().casefold() for gene in genes}
        tables = {False: self._owner.var}
        if self._owner.raw is not None:
            tables[True] = self._owner.raw.var
        most, advice = more_than, ""
        for use_raw, stored in tables.items():
            var, path = in_memory(stored), f"{self._path}.raw.var" if use_raw else f"{self._path}.var"
            for column in (None, *(name for name in var.columns if var[name].dtype.kind not in "biuf")):
                count = len(wanted & {str(name).casefold() for name in (var.index if column is None else var[column])})
                changed = [f"`use_raw={use_raw}`"] if use_raw != self._use_raw else []
                changed += [f"`gene_symbols={column!r}`"] if column != self._symbols else []
                if changed and count > most:
                    place = f"{path}_names" if column is None else f"{path}[{column!r}]"
                    most, advice = count, f"`{place}` has {count} of them: pass {' and '.join(changed)}."
        return advice

    def highly_variable(self) -> Ints:
        """Give the positions of the genes that are marked as highly variable, or of all if none is."""
        if "highly_variable" in self.var and (marked := self.var["highly_variable"].isin([True, "True", "TRUE"])).any():
            return np.flatnonzero(marked.to_numpy(bool))
        return self.find(None)

    def _gene_names(self) -> pd.Index:
        if self._symbols is None:
            return pd.Index(list(map(str, self.var.index)))
        if not isinstance(self._symbols, str) or self._symbols not in self.var.columns:
            raise NotFoundError(
                f"`gene_symbols={self._symbols!r}` is not a column of `{self._var_path}`, "
                f"which has {listing(self.var.columns)}."
            )
        pairs = zip(self.var[self._symbols], self.var.index, strict=True)
        return pd.Index([str(name if pd.isna(symbol) or symbol == "" else symbol) for symbol, name in pairs])
