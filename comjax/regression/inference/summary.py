"""A report of facts, a table and notes, as text and as HTML."""

from dataclasses import dataclass
from html import escape

import numpy as np
import pandas as pd

from comjax.design.blocks import Design, RandomTerm
from comjax.design.formulas.reader import right_side
from comjax.model.structure import Structure
from comjax.regression.inference import tables

_GATES = {"hurdle": "hurdle, gate = P(0)", "zero_inflation": "zero inflation, gate = P(an extra 0)"}
_BEFORE_LIMITS = " before truncation, which is not its chance among the counts within the limits"


def _truncation(design: Design) -> str:
    if not design.limits:
        return ""
    low, high = (f"{x[0]:g}" if len(x) == 1 else "a limit for each row" for x in design.limits)
    return f", truncated below {low}" * (low != "0") + f", truncated above {high}" * (high != "inf")


def _trials(design: Design) -> str:
    sizes = {x for own in design.with_weight().trials for x in (own.min(), own.max())}
    return f", out of {' to '.join(f'{x:.0f}' for x in sorted(sizes))} trials" * bool(sizes)


def _series(term: RandomTerm, weights: np.ndarray) -> str:
    assert term.times is not None and term.pace is not None
    series = term.times[0, np.unique(term.codes[weights > 0])]
    return f"{term.group} with {len(series)} times in {len(set(series))} series, and rho for a step of {term.pace.step}"


def ratios_note(structure: Structure) -> str:
    ratio = structure.family.link.ratio.format(structure.family.location)
    gate = " and for the gate a ratio of odds" * bool(structure.gate)
    shape = f", for the dispersion a ratio of {structure.family.shape}" * bool(structure.family.shape)
    return (
        f"The coefficients are exponentiated. Each is for the location {ratio}{shape}{gate}; an "
        "intercept is the baseline itself."
    )


def describe(structure: Structure, design: Design, formulas: dict[str, str]) -> dict[str, str]:
    """What was modelled, and how: the head of every summary."""
    family = structure.family
    links = [
        f"{family.link.name}({family.location})",
        *[f"log({family.shape})"] * bool(family.shape),
        *["logit(gate)"] * bool(structure.gate),
    ]
    facts = {
        "Family": f"{family.name}: {family.title}",
        "Outcome": design.outcome + _trials(design) + ", zero-truncated" * structure.truncated + _truncation(design),
    }
    if structure.gate:
        facts["Zeros"] = _GATES[structure.gate] + _BEFORE_LIMITS * structure.has_limits
    for part, link in zip(structure.parts, links, strict=True):
        terms = right_side(formulas[part]).strip() if formulas else " + ".join(design.blocks[part].names)
        facts[part.capitalize()] = f"{link} ~ {terms}" + ", with an offset" * bool(design.blocks[part].offset.any())
    is_empty = np.broadcast_to(design.trials[0] == 0 if design.trials else False, design.y.shape)
    is_weighted, empty = bool((design.weights[~is_empty] != 1).any()), int(is_empty.sum())
    rows = f"{design.weights.sum():.12g}" + f" (weighted, in {len(design.y)} rows)" * is_weighted
    rows += f"; {empty} row{'s' * (empty > 1)} with no trials left out" * bool(empty)
    dropped = design.missing
    facts["Observations"] = rows + f"; {dropped} row{'s' * (dropped > 1)} dropped for missing values" * bool(dropped)
    if design.upper is not None:
        censored, is_open = design.weights * (design.upper > design.y), design.upper == np.inf
        facts["Censored"] = f"{censored.sum():.12g} observations, of which {censored @ is_open:.12g} have no upper end"
    if groups := {
        term.group: len(np.unique(term.codes[design.weights > 0])) for term in design.random if term.is_grouping
    }:
        facts["Groups"] = ", ".join(f"{group} {count}" for group, count in groups.items())
    if series := {x.group: _series(x, design.weights) for x in design.random if x.times is not None}:
        facts["Series"] = "; ".join(series.values())
    return facts


@dataclass(frozen=True, repr=False)
class Summary:
    """Prints as text, and shows as HTML in a notebook.

    Attributes:
        table: The coefficients.
        random: The standard deviations and correlations of any random terms.
        smooths: The effective degrees of freedom and the test of each smooth.
    """

    title: str
    facts: dict[str, str]
    table: pd.DataFrame
    notes: list[str]
    random: pd.DataFrame | None = None
    smooths: pd.DataFrame | None = None

    def _tables(self) -> list[pd.DataFrame]:
        return [table for table in (self.table, self.random, self.smooths) if table is not None]

    def as_text(self) -> str:
        width = max(map(len, self.facts)) + 2
        facts = [f"{name + ':':{width}}{value}" for name, value in self.facts.items()]
        table = "\n\n".join(map(tables.as_text, self._tables()))
        return "\n".join([self.title, *facts, "", table, *([""] * bool(self.notes)), *self.notes])

    def as_html(self) -> str:
        facts = "".join(
            f'<tr><th>{escape(k)}</th><td style="text-align: left">{escape(v)}</td></tr>' for k, v in self.facts.items()
        )
        table = "".join(map(tables.as_html, self._tables()))
        notes = "".join(f"<p>{escape(note)}</p>" for note in self.notes)
        return f"<div><table><caption>{escape(self.title)}</caption>{facts}</table>{table}{notes}</div>"

    def __repr__(self) -> str:
        return self.as_text()

    def _repr_html_(self) -> str:
        return self.as_html()
