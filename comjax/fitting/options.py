"""What a caller may ask of a search."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from jax.sharding import Mesh

from comjax.fitting.adjusted.adjustment import Adjustment


@dataclass(frozen=True)
class Options:
    """
    Attributes:
        quadrature: The nodes for a mixed model. None is Laplace's approximation where that holds.
        refines: Whether None also gives way to quadrature wherever that moves an estimate.
        is_hidden: Whether the fit is only made to be compared with, so that a mixed one takes the first start that
            works.
        held, first_sds: The spreads of random terms by name, to fix or to start from.
        adjustment: What is taken from the log-likelihood, for a fit by the adjusted one.
    """

    optimizer: Any = None
    max_steps: int | None = None
    mesh: Mesh | None = None
    quadrature: int | None = None
    is_hidden: bool = False
    held: Mapping[str, float] = field(default_factory=dict)
    first_sds: Mapping[str, float] = field(default_factory=dict)
    adjustment: Adjustment | None = None
    refines: bool = False
