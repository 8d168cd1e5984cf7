"""The report: one page that needs no other file, for a reader who does not use Python."""

from __future__ import annotations

import shlex
from argparse import Namespace
from collections.abc import Iterator
from importlib.resources import files
from pathlib import Path

import pandas as pd
from anndata import AnnData

import timo_sc as tm

from . import sentences
from .console import for_the_shell
from .markup import Markup, bullets, figure, table, tag, with_code
from .sentences import LEAST_PROBABILITY, changes, step

_DYING_GROWTH = 0.01  # as in the figures
_PRINTED = ["source_time", "target_time", "converged", "max_growth", "effective_ancestors", "warnings"]
_LIMITS = (
    "Where no clones decide, cells are assumed to take short paths in the embedding, from ancestors that were sampled.",
    "Snapshots show only shares of the cells. Dissociation, sorting and uneven sampling change those too.",
)
_MATURING = (
    "A gain of mature cells was read as maturing. If they multiplied instead, as a resistant type does under a drug, "
    "run again with `--maturation 0`."
)
_NOT_MATURING = (
    "A gain of mature cells could be read as growth. If the cells differentiate, that invents growth and hides "
    "transitions: run again with `--model robust` and without `--maturation`."
)


class Report:
    """A solved object with its tables, the warnings given, and the folder that holds its figures."""

    def __init__(self, options: Namespace, adata: AnnData, warned: list[str], figures: Path) -> None:
        self.options, self.adata, self.warned, self.figures = options, adata, warned, figures
        self.params = adata.uns["timo"]["params"]
        self.diagnostics = tm.get.diagnostics(adata)
        self.edges, self.growth = tm.get.transition_edges(adata), tm.get.growth(adata)
        self.has_verdicts = "verdict" in self.edges
        times = [*self.diagnostics["source_time"], self.diagnostics["target_time"].iloc[-1]]
        self.times = list(map(sentences.time_label, times))

    def summary(self) -> str:
        """Give the terminal the order of the time points, the diagnostics and a count of the verdicts."""
        measured = self.diagnostics[_PRINTED].to_string(index=False, float_format="{:.2f}".format)
        lines = ["time points: " + " < ".join(self.times), "", measured, ""]
        if not self.has_verdicts:
            return "\n".join([*lines, "no verdicts: add --bootstrap 200 to get them"])
        for name, rows in (("changes of type", changes(self.edges)), ("growth", self.growth)):
            counts = rows["verdict"].value_counts().items()
            lines.append(f"{name}: " + ", ".join(f"{count:,} {verdict}" for verdict, count in counts))
        return "\n".join(lines)

    def html(self) -> str:
        """Make the page."""
        name = "a simulated course" if self.options.data is None else self.options.data.absolute().name
        title = f"Transitions and growth in {name}"
        head = tag(
            "head",
            tag("meta", charset="utf-8"),
            tag("meta", name="viewport", content="width=device-width, initial-scale=1"),
            tag("title", title),
            tag("style", Markup(files(__package__).joinpath("report.css").read_text("utf-8"))),
        )
        sections = (self._claims(), self._undecided(), self._doubts(), self._figures(), self._tables(), self._methods())
        body = tag("body", tag("h1", title), self._overview(), *(tag("section", *section) for section in sections))
        return "<!DOCTYPE html>\n" + tag("html", head, body, lang="en")

    def _overview(self) -> Markup:
        n_used = int((self.adata.obs["timo_index"] >= 0).sum())
        n_types = len({*self.edges["source"], *self.edges["target"]})
        return tag(
            "p",
            f"{n_used:,} cells of {n_types} types. The time points ({self.params['time_key']}) were read in the order ",
            tag("b", " → ".join(self.times)),
            ".",
            class_="note",
        )

    def _claims(self) -> Iterator[Markup]:
        yield tag("h2", "What you may claim")
        if not self.has_verdicts:
            advice = "Nothing yet: these are estimates without a range. Run again with `--bootstrap 200` for verdicts."
            yield tag("p", *with_code(advice))
            return
        yield tag("p", "Each claim holds over the whole range that sampling and the model's assumptions leave open.")
        for heading, claims, none in (
            ("Changes of type", sentences.claimed_changes(self.edges), "No change of type is established."),
            ("Growth", sentences.claimed_growth(self.growth), "No type is shown to outgrow or fall behind the rest."),
        ):
            yield tag("h3", heading)
            yield bullets([(tag("b", f"{when}: "), claim) for when, claim in claims]) if claims else tag("p", none)

    def _undecided(self) -> Iterator[Markup]:
        if not self.has_verdicts:
            return
        yield tag("h2", "What is undecided, and why")
        yield tag("p", "Undecided does not mean absent: these data allow either answer.")
        edges = changes(self.edges)
        large = edges["probability"] >= LEAST_PROBABILITY
        names = edges["source"].astype(str) + " to " + edges["target"].astype(str)
        for heading, reasons in (
            ("Changes of type", sentences.undecided(edges[large], names[large])),
            ("Growth", sentences.undecided(self.growth, self.growth["type"].astype(str))),
        ):
            if reasons:
                yield tag("h3", heading)
                yield bullets(
                    [(tag("b", f"{why[:1].upper()}{why[1:]}: "), "; ".join(of), ".") for why, of in reasons.items()]
                )
        small = edges["verdict"][~large]
        yield tag(
            "p",
            f"Of the changes of type estimated at under {LEAST_PROBABILITY:.0%}, {(small == 'absent').sum():,} are "
            f"absent and {(small == 'undecided').sum():,} are undecided. They are listed in transitions.csv.",
        )

    def _doubts(self) -> Iterator[Markup]:
        yield tag("h2", "Reasons for caution")
        of_the_model = map(for_the_shell, self.diagnostics.attrs["warnings"].values())
        for doubt in dict.fromkeys([*of_the_model, *self.warned]):
            yield tag("p", *with_code(doubt), class_="caution")
        limits = (_MATURING if self.params.get("maturation") else _NOT_MATURING, *_LIMITS)
        yield tag("p", "The result rests on assumptions that the data cannot check:")
        yield bullets([with_code(limit) for limit in limits])

    def _figures(self) -> Iterator[Markup]:
        yield tag("h2", "Figures")
        yield figure(
            self.figures / "transitions.png",
            "The flow of cells",
            "A block is a type at one time point, and widens if the type grows. "
            "A band is as wide as the share of cells that take that path.",
        )
        yield figure(
            self.figures / "lineage.png",
            "The lineage tree",
            "A line joins each type to those that give it at least a fifth of its ancestors.",
        )
        yield figure(
            self.figures / "growth.png",
            "Growth by type",
            "The factor by which a type's share of the cells multiplies by the next time point, counting all "
            "its descendants. At 1 it keeps pace with the rest.",
        )
        yield figure(
            self.figures / "growth_variance.png",
            "Variation of growth within types",
            "Each point is a type at one time point. The higher it lies, the more its cells differ in growth.",
        )

    def _tables(self) -> Iterator[Markup]:
        yield tag("h2", "The numbers of each step")
        for pair in self.diagnostics.itertuples():
            edges, growth = (rows[rows["source_time"] == pair.source_time] for rows in (self.edges, self.growth))
            # The shares of a type that dies out describe descendants that do not exist.
            dying = growth["type"][growth["growth"] < _DYING_GROWTH]
            edges = edges[(edges["probability"] >= LEAST_PROBABILITY) & ~edges["source"].isin(dying)]
            yield tag(
                "details",
                tag("summary", step(pair)),
                _table(edges, source="type", target="becomes", probability="share of its descendants"),
                _table(growth, type="type", n_cells="cells", growth="growth"),
            )

    def _methods(self) -> Iterator[Markup]:
        yield tag("h2", "Methods")
        yield tag("pre", shlex.join(["timo", *self.options.words]))
        yield tag("p", sentences.methods(self.adata.uns))


def _table(rows: pd.DataFrame, **headings: str) -> Markup:
    headings |= {"low": "from", "high": "to", "verdict": "verdict"}
    labels = rows.astype({name: str for name in ("source", "target", "type") if name in rows})  # a type may be a number
    return table({heading: labels[name] for name, heading in headings.items() if name in rows})
