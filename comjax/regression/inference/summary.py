"""A report of facts, a table and notes, as text and as HTML."""

from dataclasses import dataclass
from html import escape

import numpy as np
import pandas as pd

from comjax.design.blocks import Design
from comjax.regression.likelihood.structure import Structure


def describe(structure: Structure, design: Design, formulas: dict[str, str]) -> dict[str, str]:
    """What was modelled, and how: the head of every summary."""
    family = structure.family
    links = [
        f"log({family.location})",
        *[f"log({family.shape})"] * bool(family.shape),
        *["logit(gate)"] * bool(structure.gate),
    ]
    facts = {
        "Family": f"{family.name}: {family.title}",
        "Outcome": design.outcome + ", zero-truncated" * structure.truncated,
    }
    if structure.gate:
        facts["Zeros"] = "hurdle, gate = P(0)" if structure.gate == "hurdle" else "zero inflation, gate = P(an extra 0)"
    for part, link in zip(structure.parts, links, strict=True):
        terms = formulas[part].split("~", 1)[-1].strip() if formulas else " + ".join(design.blocks[part].names)
        facts[part.capitalize()] = f"{link} ~ {terms}" + ", with an offset" * bool(design.blocks[part].offset.any())
    rows = f"{design.weights.sum():.12g}" + f" (weighted, in {len(design.y)} rows)" * bool((design.weights != 1).any())
    dropped = design.missing
    facts["Observations"] = rows + f"; {dropped} row{'s' * (dropped > 1)} dropped for missing values" * bool(dropped)
    if groups := {term.group: len(np.unique(term.codes[design.weights > 0])) for term in design.random}:
        facts["Groups"] = ", ".join(f"{group} {count}" for group, count in groups.items())
    return facts


def _number(value: float) -> str:
    if np.isnan(value):
        return "-"
    return f"{value:.4f}" if value == 0 or 1e-3 <= abs(value) < 1e6 else f"{value:.3e}"


@dataclass(frozen=True, repr=False)
class Summary:
    """Prints as text, and shows as HTML in a notebook. `table` holds the numbers, and `random` a mixed fit's others."""

    title: str
    facts: dict[str, str]
    table: pd.DataFrame
    notes: list[str]
    random: pd.DataFrame | None = None

    def _tables(self) -> list[pd.DataFrame]:
        return [table.map(_number) for table in (self.table, self.random) if table is not None]

    def as_text(self) -> str:
        width = max(map(len, self.facts)) + 2
        facts = [f"{name + ':':{width}}{value}" for name, value in self.facts.items()]
        with pd.option_context("display.max_colwidth", None):
            table = "\n\n".join(table.to_string() for table in self._tables())
        return "\n".join([self.title, *facts, "", table, *([""] * bool(self.notes)), *self.notes])

    def as_html(self) -> str:
        facts = "".join(
            f'<tr><th>{escape(k)}</th><td style="text-align: left">{escape(v)}</td></tr>' for k, v in self.facts.items()
        )
        with pd.option_context("display.max_colwidth", None):
            table = "".join(table.to_html(escape=True, border=0) for table in self._tables())
        notes = "".join(f"<p>{escape(note)}</p>" for note in self.notes)
        return f"<div><table><caption>{escape(self.title)}</caption>{facts}</table>{table}{notes}</div>"

    def __repr__(self) -> str:
        return self.as_text()

    def _repr_html_(self) -> str:
        return self.as_html()
