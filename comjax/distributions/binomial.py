"""Counts out of a known number of trials: the CMP-binomial, and the two laws that its regression is compared with."""

from collections.abc import Callable
from functools import cache, partial
from typing import Any, ClassVar

import jax
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from numpyro.distributions import constraints

from comjax.arrays.dispatch import as_floats, float_type, is_known, run
from comjax.arrays.either import special, xp
from comjax.distributions.base import CountDistribution, derived
from comjax.distributions.queries import Recipe, expit, logit
from comjax.distributions.supports import support_between
from comjax.laws.bounded import MOST_LISTED, BetaBinomialLaw, BinomialLaw, BoundedLaw, COMBinomialLaw


def listed_size(trials: Any) -> int | None:
    """One of a few sizes that is more than all these trials, unless they are too many to add up every count."""
    most = np.max(np.nan_to_num(np.asarray(trials, float)), initial=0)
    return next(
        (x for i in range(2, 10) for x in (2**i, 3 * 2 ** (i - 1), 2 ** (i + 1)) if most < x <= MOST_LISTED), None
    )


def _floats(trials: Any, *others: Any) -> list[Any]:
    """The trials are a count, and have no say in the precision."""
    return as_floats(xp.asarray(trials).astype(float_type(*others)), *others)


def _by_probs(law: Any, trials: Any, probs: Any, shape: Any) -> BoundedLaw:
    trials, probs, shape = _floats(trials, probs, shape)
    return law(trials, probs, 1 - probs, shape)


def _by_logits(law: Any, trials: Any, logits: Any, shape: Any) -> BoundedLaw:
    trials, logits, shape = _floats(trials, logits, shape)
    return law(trials, special.expit(logits), special.expit(-logits), shape)


@cache
def _law_of_size(size: int) -> Callable[..., BoundedLaw]:
    return partial(COMBinomialLaw, size=size)


class _Bounded(CountDistribution):
    """Only the one of `probs` and `logits` that was given is stored."""

    arg_constraints = {
        "total_count": constraints.nonnegative_integer,
        "probs": constraints.unit_interval,
        "logits": constraints.real,
    }
    pytree_aux_fields = ("_by_logits",)
    total_count: ArrayLike
    _share: ArrayLike
    _law: ClassVar[type[BoundedLaw]]
    _shape_names: ClassVar[tuple[str, ...]] = ()

    def _set(self, validate_args: bool | None, total_count: Any, probs: Any, logits: Any, **shape: Any) -> None:
        if (probs is None) == (logits is None):
            raise ValueError(f"{type(self).__name__} takes exactly one of probs and logits.")
        for name in (name for name, value in shape.items() if value is None):
            raise TypeError(f"{type(self).__name__} needs {name}.")
        self._by_logits = probs is None
        self._set_parameters(validate_args, total_count=total_count, _share=logits if probs is None else probs, **shape)

    @classmethod
    def gather_pytree_data_fields(cls) -> tuple[str, ...]:  # type: ignore[override]
        return ("_share", *cls._shape_names, "total_count")

    def get_args(self) -> dict[str, Any]:
        own = {"total_count": self.total_count, "logits" if self._by_logits else "probs": self._share}
        return own | {name: getattr(self, name) for name in self._shape_names}

    @derived
    def probs(self) -> Array:
        """The mean over `total_count`."""
        return run(expit, self._share) if self._by_logits else self._share  # type: ignore[return-value]

    @derived
    def logits(self) -> Array:
        """Its log odds."""
        return self._share if self._by_logits else run(logit, self._share)  # type: ignore[return-value]

    @constraints.dependent_property(is_discrete=True, event_dim=0)
    def support(self) -> constraints.Constraint:
        return support_between(*self._limits())

    def _limits(self) -> tuple[Any, Any]:
        return np.zeros((), int), self.total_count

    def _float_type(self) -> np.dtype:
        return float_type(*jax.tree.leaves([self._share, *(getattr(self, name) for name in self._shape_names)]))

    def _axes(self, probs: Any = None, logits: Any = None, **axes: Any) -> dict[str, Any]:
        return {"_share": logits if probs is None else probs} | axes

    def _builder(self) -> Callable[..., BoundedLaw]:
        return self._law

    def _recipe(self) -> Recipe:
        shape = getattr(self, self._shape_names[0]) if self._shape_names else 1.0
        build = _by_logits if self._by_logits else _by_probs
        return Recipe(build, Recipe(self._builder()), self.total_count, self._share, shape)


class COMBinomial(_Bounded):
    """The CMP-binomial, whose masses are in proportion to choose(total_count, k)^nu exp(k * tilt), at the tilt that
    gives the mean.

    Args:
        total_count: The number of trials, which may differ by row.
        probs: Exactly the mean over `total_count`.
        nu: Any real number. 1 is the binomial, and a larger one is narrower. Below 0 the mass lies at both ends.
        logits: The log odds of `probs`, in its place. They keep their digits where `probs` is close to 1.
        validate_args: As in numpyro.

    Examples:
        >>> import comjax
        >>> law = comjax.COMBinomial(7, 0.5, 2.0)
        >>> print(f"{law.mean:.2f} {law.variance:.4f}")  # the hypergeometric's 49 / 52
        3.50 0.9423
    """

    arg_constraints = _Bounded.arg_constraints | {"nu": constraints.real}
    nu: ArrayLike
    pytree_aux_fields = ("_size",)
    _law, _shape_names = COMBinomialLaw, ("nu",)
    _size: int | None = None  # for trials that are traced, but were known before

    def __init__(
        self,
        total_count: ArrayLike,
        probs: ArrayLike | None = None,
        nu: ArrayLike | None = None,
        *,
        logits: ArrayLike | None = None,
        validate_args: bool | None = None,
    ) -> None:
        self._set(validate_args, total_count, probs, logits, nu=nu)
        self._size = None

    def _builder(self) -> Callable[..., BoundedLaw]:
        size = self._size or (listed_size(self.total_count) if is_known(self.total_count) else None)
        return self._law if size is None else _law_of_size(size)


class BetaBinomial(_Bounded):
    """The chance of a success is drawn from a beta law with a + b = phi. An infinite phi is the binomial."""

    arg_constraints = _Bounded.arg_constraints | {"phi": constraints.positive}
    phi: ArrayLike
    _law, _shape_names = BetaBinomialLaw, ("phi",)

    def __init__(
        self,
        total_count: ArrayLike,
        probs: ArrayLike | None = None,
        phi: ArrayLike | None = None,
        *,
        logits: ArrayLike | None = None,
        validate_args: bool | None = None,
    ) -> None:
        self._set(validate_args, total_count, probs, logits, phi=phi)


class Binomial(_Bounded):
    """numpyro's binomial, with every method that the other families' laws have."""

    _law = BinomialLaw

    def __init__(
        self,
        total_count: ArrayLike,
        probs: ArrayLike | None = None,
        *,
        logits: ArrayLike | None = None,
        validate_args: bool | None = None,
    ) -> None:
        self._set(validate_args, total_count, probs, logits)
