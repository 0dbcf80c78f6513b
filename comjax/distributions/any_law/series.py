"""A distribution from a user's log terms."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial
from jax.typing import ArrayLike
from numpyro.distributions import constraints

from comjax.arrays.dispatch import as_array, as_jax_floats, float_type, is_known
from comjax.arrays.either import held_constant
from comjax.distributions import queries
from comjax.distributions.base import CountDistribution, as_counts
from comjax.distributions.queries import Recipe
from comjax.distributions.supports import support_between
from comjax.laws.any_terms import TermsLaw, adds_up_to_one
from comjax.sums.general.functions import UserFunction, with_closure_as_parameters
from comjax.sums.general.log_sum import check_limits, raise_doubt, term_of
from comjax.sums.general.tilt import nodes_by_mean
from comjax.sums.general.windows import UNKNOWN, Doubt


def _rows(parameters: Sequence[Any], low: Any, high: Any) -> tuple[tuple[Array, ...], Array, Array, Array]:
    """The parameters as floats, the limits in the shape of the rows, and NaN where those are not counts."""
    values, dtype = as_jax_floats(*parameters), float_type(*parameters)
    low, high, *_ = jnp.broadcast_arrays(*held_constant([jnp.asarray(x, dtype) for x in (low, high)]), *values)
    is_valid = (low >= 0) & (low < np.inf) & (jnp.ceil(low) <= high)
    low, high = jnp.where(is_valid, jnp.ceil(low), 0.0), jnp.where(is_valid, jnp.floor(high), 0.0)
    return tuple(values), low, high, jnp.where(is_valid, 0.0, np.nan).astype(dtype)


def _law(function: UserFunction, parameters: Sequence[Any], low: Any, high: Any) -> TermsLaw:
    values, low, high, poison = _rows(parameters, low, high)
    return TermsLaw(Partial(term_of, function, values), low, high, poison, every=UNKNOWN)


def _law_by_masses(*arguments: Any) -> TermsLaw:
    return replace(_law(*arguments), is_normalised=True)


def law_by_mean(function: UserFunction, parameters: Sequence[Any], low: Any, high: Any) -> TermsLaw:
    (mean, *shapes), low, high, poison = _rows(parameters, low, high)
    nodes, low, high = nodes_by_mean(
        Partial(term_of, function, tuple(shapes)), mean + jnp.zeros_like(low), low, high, every=UNKNOWN
    )
    return TermsLaw(nodes.term, low, high, jnp.where(nodes.doubt == 0, poison, np.nan), found=nodes, every=UNKNOWN)


def _sum(recipe: Recipe) -> tuple[Array, Array]:
    nodes = recipe().nodes
    return nodes.top + nodes.add_up()[0], nodes.doubt


def _log_normalizer(recipe: Recipe) -> Array:
    return jnp.add(*recipe().log_total)


class SeriesDistribution(CountDistribution):
    """The law whose mass at k is in proportion to `exp(log_term(k, *parameters))`, for k from `low` to `high`.

    Args:
        log_term: An elementwise JAX function, as for `log_sum`. Arrays that differ by row must be parameters.
        parameters: They broadcast with the limits to the batch shape.
        low: The least count.
        high: The greatest count, or None.
        validate_args: As in numpyro. Validation takes the sum of a law with known parameters, and says why it fails.

    Examples:
        >>> import comjax
        >>> import jax.numpy as jnp
        >>> logarithmic = comjax.SeriesDistribution(lambda k, p: k * jnp.log(p) - jnp.log(k), 0.5, low=1)
        >>> print(f"{logarithmic.mean:.4f}")  # 1 / log(2)
        1.4427
    """

    pytree_data_fields = ("function", "parameters", "low", "high")
    pytree_aux_fields = ("_is_by_mean", "_is_normalised")
    parameters: tuple[ArrayLike, ...] = ()
    low: ArrayLike
    high: ArrayLike | None = None
    _is_by_mean = _is_normalised = False

    def __init__(
        self,
        log_term: Callable[..., ArrayLike],
        *parameters: ArrayLike,
        low: ArrayLike = 0,
        high: ArrayLike | None = None,
        validate_args: bool | None = None,
    ) -> None:
        self._is_by_mean, self.high = self._is_by_mean, None  # a pytree takes only an instance's own attributes
        self._is_normalised, values = self._is_normalised, [as_array(x) for x in parameters]
        limits = {"low": as_array(low)} | ({} if high is None else {"high": as_array(high)})
        check_limits(limits["low"], limits.get("high"), least=0)
        if isinstance(log_term, UserFunction):
            self.function = log_term
        else:
            name = "log_weight" if self._is_by_mean else "log_pmf" if self._is_normalised else "log_term"
            zero = np.zeros((), float_type(*values))
            self.function, traced = with_closure_as_parameters(
                log_term, name, zero, [zero] * (len(values) - self._is_by_mean)
            )
            values += traced
        numbered = {f"_{i}": x for i, x in enumerate(values)}
        self._set_parameters(validate_args, **limits, **numbered)
        self.parameters = tuple(self.__dict__.pop(name) for name in numbered)
        if self._validate_args:
            self._check()

    @classmethod
    def by_mean(
        cls,
        log_weight: Callable[..., ArrayLike],
        mean: ArrayLike,
        *shapes: ArrayLike,
        low: ArrayLike = 0,
        high: ArrayLike | None = None,
        validate_args: bool | None = None,
    ) -> "SeriesDistribution":
        """The law with the log terms `k * tilt + log_weight(k, *shapes)`, at the tilt that gives it this mean.

        Examples:
            >>> import comjax
            >>> from jax.scipy.special import gammaln
            >>> law = comjax.SeriesDistribution.by_mean(lambda k, b: -gammaln(k + b), 3.0, 5.0, validate_args=False)
            >>> print(f"{law.mean:.3f}")
            3.000
        """
        law = cls.__new__(cls)
        law._is_by_mean = True
        SeriesDistribution.__init__(law, log_weight, mean, *shapes, low=low, high=high, validate_args=validate_args)
        return law

    @classmethod
    def from_log_pmf(
        cls,
        log_pmf: Callable[..., ArrayLike],
        *parameters: ArrayLike,
        low: ArrayLike = 0,
        high: ArrayLike | None = None,
        validate_args: bool | None = None,
    ) -> "SeriesDistribution":
        """The law with these log masses, which must add up to 1 from `low` to `high`. Its `log_prob` takes no sum.

        Examples:
            >>> import comjax
            >>> import jax.numpy as jnp
            >>> weibull = lambda k, q, b: jnp.log(q ** (k**b) - q ** ((k + 1) ** b))
            >>> print(f"{comjax.SeriesDistribution.from_log_pmf(weibull, 0.9, 1.8).log_prob(0):.4f}")  # log(0.1)
            -2.3026
        """
        law = cls.__new__(cls)
        law._is_normalised = True
        SeriesDistribution.__init__(law, log_pmf, *parameters, low=low, high=high, validate_args=validate_args)
        return law

    def _ask(self, question: Callable[..., Any], *arguments: Any) -> Any:
        """Known masses are held to their total by any question that needs a sum."""
        takes_sum = question not in (queries.log_prob, queries.validated_log_prob)
        if self._is_normalised and takes_sum and self._validate_args is not False and is_known(*jax.tree.leaves(self)):
            log_total, doubt = super()._ask(_sum)
            if is_known(doubt):
                is_endless = np.asarray(doubt) == Doubt.ENDLESS
                raise_doubt(np.where(is_endless, 0, doubt), type(self).__name__)
                for log in np.asarray(log_total)[~(is_endless | adds_up_to_one(np.asarray(log_total)))][:1]:
                    raise ValueError(
                        f"The masses of log_pmf must add up to 1 from low to high, but add up to {np.exp(log):.7g}. "
                        f"For terms that do not, use SeriesDistribution itself."
                    )
        return super()._ask(question, *arguments)

    def _check(self) -> None:
        low, high = self._limits()
        if is_known(low, high) and np.any(np.asarray(low) > np.asarray(high)):
            raise ValueError(f"{type(self).__name__} has no count between low = {low} and high = {high}.")
        if is_known(*jax.tree.leaves(self)) and not self._is_normalised:
            raise_doubt(self._ask(_sum)[1], type(self).__name__)

    @constraints.dependent_property(is_discrete=True, event_dim=0)
    def support(self) -> constraints.Constraint:
        return support_between(*self._limits())

    @property
    def _expansion(self) -> tuple[int, ...]:
        return jnp.broadcast_shapes(*(getattr(x, "shape", ()) for x in self.parameters or ()))

    def _limits(self) -> tuple[Any, Any]:
        return self.low, np.inf if self.high is None else self.high

    def _float_type(self) -> np.dtype:
        return float_type(*self.parameters)

    def _axes(self, **axes: Any) -> dict[str, Any]:
        return axes | {"function": self.function}

    def _recipe(self) -> Recipe:
        build = law_by_mean if self._is_by_mean else _law_by_masses if self._is_normalised else _law
        return Recipe(build, self.function, self.parameters, *map(as_counts, self._limits()))

    @property
    def log_normalizer(self) -> Array:
        """The log of the sum of the terms. A law that is given by its mean has none, since its tilt is implicit."""
        if self._is_by_mean:
            raise AttributeError("A law that is given by its mean has no log_normalizer.")
        return self._ask(_log_normalizer)
