"""Laws made from another: extra zeros, a hurdle, a limited range."""

from typing import Any

import jax
import numpy as np
import numpyro.distributions as dist
from jax import Array
from jax.typing import ArrayLike
from numpyro.distributions import constraints

from comjax.arrays.dispatch import as_array, cast, float_type, is_known, run
from comjax.arrays.either import held_constant, own_rules, xp
from comjax.arrays.elementary import log_one_plus, logarithm
from comjax.distributions.any_law.foreign import as_count_distribution
from comjax.distributions.base import Derived, as_counts, at_hand, derived
from comjax.distributions.queries import Recipe, expit, logit
from comjax.distributions.supports import support_between
from comjax.laws.base import CountLaw
from comjax.laws.zero_mixture import Positive, ZeroMixture

_support = support_between  # the name by which stored supports are rebuilt


class _Wrapper(Derived):
    @constraints.dependent_property(is_discrete=True, event_dim=0)
    def support(self) -> constraints.Constraint:
        return support_between(*self._limits())


def _mixed_by_logits(base: Recipe, logits: Any) -> ZeroMixture:
    law = base()
    logits = cast(logits, law.dtype)
    low, high = xp.where(logits < 0, logits, 0.0), xp.where(logits < 0, 0.0, logits)
    rest = log_one_plus(xp.exp(low - high))
    return ZeroMixture(low - rest, -high - rest, law)


def _mixed_by_gate(base: Recipe, gate: Any) -> ZeroMixture:
    law = base()
    gate = cast(gate, law.dtype)
    gate = xp.where((gate >= 0) & (gate <= 1), gate, np.nan)
    log_zero = xp.where(gate == 0, -np.inf, logarithm(xp.where(gate == 0, 1.0, gate)))
    log_rest = xp.where(gate == 1, -np.inf, log_one_plus(-xp.where(gate == 1, 0.0, gate)))
    return ZeroMixture(log_zero, log_rest, law, (xp.where(gate == 0, gate, 0.0), xp.where(gate == 1, 1 - gate, 0.0)))


def _positive(base: Recipe) -> Positive:
    return Positive(base())


def _restricted(base: Recipe, low: Any, high: Any) -> CountLaw:
    law = base()
    low, high = held_constant([cast(limit, law.dtype) for limit in (low, high)])
    return law.restrict(xp.ceil(low), xp.floor(high))


def _in_type(recipe: Recipe, like: Any) -> CountLaw:
    return jax.tree.map(lambda x: cast(x, like.dtype), recipe)()


class _Gated(_Wrapper):
    """Only the one of `gate` and `gate_logits` that was given is stored."""

    arg_constraints = {"gate": constraints.unit_interval, "gate_logits": constraints.real}
    pytree_data_fields = ("_gate",)
    pytree_aux_fields = ("_by_logits",)
    _gate: ArrayLike

    def __init__(
        self,
        base: dist.Distribution,
        *,
        gate: ArrayLike | None = None,
        gate_logits: ArrayLike | None = None,
        validate_args: bool | None = None,
    ) -> None:
        if (gate is None) == (gate_logits is None):
            raise ValueError(f"{type(self).__name__} takes exactly one of gate and gate_logits.")
        self.base_dist, self._by_logits = as_count_distribution(base), gate is None
        self._set_parameters(validate_args, _gate=gate_logits if gate is None else gate)

    def get_args(self) -> dict[str, Any]:
        return {"gate_logits" if self._by_logits else "gate": self._gate}

    @derived
    def gate(self) -> Array:
        """The probability of the point mass at 0."""
        return run(expit, self._gate) if self._by_logits else self._gate  # type: ignore[return-value]

    @derived
    def gate_logits(self) -> Array:
        """Its log odds."""
        return self._gate if self._by_logits else run(logit, self._gate)  # type: ignore[return-value]

    def _limits(self) -> tuple[Any, Any]:
        return 0, self.base_dist._limits()[1]

    def _axes(self, gate: Any = None, gate_logits: Any = None, **axes: Any) -> dict[str, Any]:
        return {"_gate": gate_logits if gate is None else gate} | axes

    def _float_type(self) -> np.dtype:
        return float_type(self._gate, np.zeros((), self.base_dist._float_type()))

    def _mixed_with(self, base: Recipe) -> Recipe:
        if (dtype := self._float_type()) != self.base_dist._float_type():
            base = Recipe(_in_type, base, np.zeros((), dtype))
        return Recipe(_mixed_by_logits if self._by_logits else _mixed_by_gate, base, self._gate)


class ZeroInflated(_Gated):
    """0 with probability `gate`, and otherwise a draw from `base`, which may be 0 as well.

    Args:
        base: Any count distribution, of comjax or of numpyro.
        gate: A probability, which broadcasts with the base's batch shape.
        gate_logits: Its log odds. Give one of the two.
        validate_args: As in numpyro.

    Examples:
        >>> import comjax
        >>> print(f"{comjax.ZeroInflated(comjax.COMPoisson(1.5, 0.5), gate=0.1).mean:.4f}")
        2.5339
    """

    def _recipe(self) -> Recipe:
        return self._mixed_with(self.base_dist._recipe())


class Hurdle(_Gated):
    """0 with probability `gate`, and otherwise a draw from `base` given that it is positive.

    Args:
        base: Any count distribution, of comjax or of numpyro.
        gate: A probability, which broadcasts with the base's batch shape.
        gate_logits: Its log odds. Give one of the two.
        validate_args: As in numpyro.

    Examples:
        >>> import comjax
        >>> print(f"{comjax.Hurdle(comjax.COMPoisson(0.5, 0.0), gate=0.25).mean:.4f}")
        1.5000
    """

    def _recipe(self) -> Recipe:
        return self._mixed_with(Recipe(_positive, self.base_dist._recipe()))


class Truncated(_Wrapper):
    """`base` given that it lies from `low` to `high`, both included. `high=None` sets no upper limit.

    Args:
        base: Any count distribution, of comjax or of numpyro.
        low: The least count. Both limits broadcast with the base's batch shape.
        high: The greatest count. If it is known, the law can be enumerated.
        validate_args: As in numpyro.

    Examples:
        >>> import comjax
        >>> print(f"{comjax.Truncated(comjax.COMPoisson(0.5, 0.0), low=3).mean:.4f}")
        4.0000
    """

    pytree_data_fields = ("low", "high")
    low: ArrayLike
    high: ArrayLike | None

    def __init__(
        self,
        base: dist.Distribution,
        *,
        low: ArrayLike = 0,
        high: ArrayLike | None = None,
        validate_args: bool | None = None,
    ) -> None:
        self.base_dist, self.high = as_count_distribution(base), None
        limits = {"low": as_array(low)} | ({} if high is None else {"high": as_array(high)})
        self._set_parameters(validate_args, **limits)

    def validate_args(self, strict: bool = True) -> None:
        limits = jax.tree.leaves((self.low, self.high, self.base_dist._limits()))
        if any(isinstance(limit, jax.core.Tracer) for limit in limits):
            if strict:
                raise RuntimeError("Cannot validate arguments inside jitted code.")
            return
        low, high = np.asarray(self.low), np.asarray(np.inf if self.high is None else self.high)
        if not np.all(np.isfinite(low) & (low >= 0) & (low == np.floor(low)) & (high == np.floor(high))):
            raise ValueError(f"Truncated needs low and high to be whole numbers, 0 or more; got {low} and {high}.")
        lowest, highest = self.base_dist._limits()
        if np.any(np.maximum(low, lowest) > np.minimum(high, highest)):
            raise ValueError(f"Truncated leaves no count of its base between low = {low} and high = {high}.")

    def _limits(self) -> tuple[Any, Any]:
        low, high = self.base_dist._limits()
        with jax.ensure_compile_time_eval(), own_rules():
            low = xp.maximum(at_hand(self.low), low)
            return low, high if self.high is None else xp.minimum(at_hand(self.high), high)

    def _recipe(self) -> Recipe:
        if self.high is None and is_known(self.low) and np.all(np.asarray(self.low) == 1):
            return Recipe(_positive, self.base_dist._recipe())
        limits = (np.inf if limit is None else as_counts(limit) for limit in (self.low, self.high))
        return Recipe(_restricted, self.base_dist._recipe(), *limits)
