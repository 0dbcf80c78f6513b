"""Laws made from another: extra zeros, a hurdle, a limited range."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array
from jax.typing import ArrayLike
from numpyro.distributions import constraints

from comjax.distributions.base import CountDistribution, as_array, derived, float_type
from comjax.distributions.poisson import Poisson
from comjax.distributions.zero_mixture import AnyLaw, ZeroMixture
from comjax.series.elementary import as_floats


def _as_base(base: dist.Distribution) -> CountDistribution:
    if isinstance(base, CountDistribution):
        return base
    inner = base.base_dist if isinstance(base, dist.ExpandedDistribution) else base
    if isinstance(inner, dist.Poisson):
        return _as_base(Poisson(inner.rate).expand(base.batch_shape))
    raise TypeError(f"base must be a comjax distribution or numpyro's Poisson; got {type(base).__name__}.")


class _CommonRange(constraints.integer_interval, constraints.ParameterFreeConstraint):
    """One range for the whole batch. numpyro's mixtures ask for this mark, since their components must agree."""


def _support(low: Any, high: Any) -> constraints.Constraint:
    if isinstance(low, int) and isinstance(high, float):  # nothing is truncated
        return constraints.nonnegative_integer
    if jnp.size(low) == jnp.size(high) == 1:
        with jax.ensure_compile_time_eval():
            return _CommonRange(jnp.squeeze(low), jnp.squeeze(high))
    return constraints.integer_interval(low, high)


class _Wrapper(CountDistribution):
    pytree_data_fields: tuple[str, ...] = ("base_dist",)
    base_dist: CountDistribution

    @constraints.dependent_property(is_discrete=True, event_dim=0)
    def support(self) -> constraints.Constraint:
        return _support(*self._limits())


@jax.jit
def _log_weights(gate: Array | None, logits: Array | None) -> tuple[Array, Array]:
    if gate is None:
        assert logits is not None
        return jax.nn.log_sigmoid(logits), jax.nn.log_sigmoid(-logits)
    gate = jnp.where((gate >= 0) & (gate <= 1), gate, jnp.nan)
    return jnp.where(gate == 0, -jnp.inf, jnp.log(jnp.where(gate == 0, 1.0, gate))), jnp.log1p(-gate)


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
        self.base_dist, self._by_logits = _as_base(base), gate is None
        self._set_parameters(validate_args, base.batch_shape, _gate=gate_logits if gate is None else gate)

    def get_args(self) -> dict[str, Any]:
        return {"gate_logits" if self._by_logits else "gate": self._gate}

    @derived
    def gate(self) -> Array:
        """The probability of the point mass at 0."""
        return jax.nn.sigmoid(as_floats(self._gate)[0]) if self._by_logits else self._gate  # type: ignore[return-value]

    @derived
    def gate_logits(self) -> Array:
        """Its log odds."""
        return self._gate if self._by_logits else jax.scipy.special.logit(as_floats(self._gate)[0])  # type: ignore[return-value]

    def _limits(self) -> tuple[Any, Any]:
        return 0, self.base_dist._limits()[1]

    def _mixed_with(self, law: AnyLaw) -> ZeroMixture:
        gate, _ = as_floats(self._gate, np.zeros((), float_type(law)))
        log_zero, log_rest = _log_weights(None, gate) if self._by_logits else _log_weights(gate, None)
        return ZeroMixture(log_zero, log_rest, jax.tree.map(lambda x: x.astype(gate.dtype), law))


class ZeroInflated(_Gated):
    """0 with probability `gate`, and otherwise a draw from `base`, which may be 0 as well.

    >>> import comjax
    >>> print(f"{comjax.ZeroInflated(comjax.COMPoisson(1.5, 0.5), gate=0.1).mean:.4f}")
    2.5339
    """

    def _law(self) -> ZeroMixture:
        return self._mixed_with(self.base_dist._law())


_restrict = jax.jit(lambda law, low, high: law.restrict(*(jnp.asarray(x, float_type(law)) for x in (low, high))))


class Hurdle(_Gated):
    """0 with probability `gate`, and otherwise a draw from `base` given that it is positive.

    >>> import comjax
    >>> print(f"{comjax.Hurdle(comjax.COMPoisson(0.5, 0.0), gate=0.25).mean:.4f}")
    1.5000
    """

    def _law(self) -> ZeroMixture:
        return self._mixed_with(_restrict(self.base_dist._law(), 1.0, np.inf))


class Truncated(_Wrapper):
    """`base` given that it lies from `low` to `high`, both included. `high=None` sets no upper limit.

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
        self.base_dist, self.high = _as_base(base), None
        limits = {"low": as_array(low)} | ({} if high is None else {"high": as_array(high)})
        self._set_parameters(validate_args, base.batch_shape, **limits)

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
        with jax.ensure_compile_time_eval():
            return jnp.maximum(self.low, low), high if self.high is None else jnp.minimum(self.high, high)

    def _law(self) -> AnyLaw:
        high = np.inf if self.high is None else jnp.floor(self.high)
        return _restrict(self.base_dist._law(), jnp.ceil(self.low), high)
