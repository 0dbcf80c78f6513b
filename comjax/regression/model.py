"""The regression model, from a formula or from arrays."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh

from comjax.checks import MOST_REPEATS, check_count, check_table
from comjax.design.blocks import warn_of_formula
from comjax.distributions.binomial import listed_size
from comjax.fitting.endings import BoundaryWarning, ConvergenceWarning
from comjax.fitting.estimate import estimate
from comjax.fitting.options import Options
from comjax.fitting.variances import takes_quadrature
from comjax.model.families.catalogue import get_family
from comjax.model.families.family import Family
from comjax.model.row_laws import in_float64, random_key
from comjax.model.scaling import Scaled, by_name, read_fixed, scale, sd_names
from comjax.model.specification import Specification, from_arrays, from_formulas
from comjax.notices import warn_caller
from comjax.optimisers.descent import check_optimizer
from comjax.random_effects.algebra.layout import Layout
from comjax.random_effects.spreads import split_off_sds
from comjax.regression.bayes import priors as prior_model
from comjax.regression.bayes.chains import Settings, run_chains
from comjax.regression.bayes.mixing import SamplingWarning
from comjax.regression.bayes.target import make_target
from comjax.regression.inference.covariance import check_inference, read_cov_type, read_groups, refuse_robust
from comjax.regression.results import storage
from comjax.regression.results.estimates import GLMResults
from comjax.regression.results.mixed import MixedResults
from comjax.regression.results.mixed_posterior import MixedPosterior
from comjax.regression.results.posterior import Posterior

_MOST_NODES, _MOST_CHAINS, _DEEPEST_TREE = 100, 1000, 30


def _mesh_of(*arrays: Any) -> Mesh | None:
    meshes = (getattr(x.sharding, "mesh", None) for x in arrays if isinstance(x, jax.Array))
    return next((mesh for mesh in meshes if mesh is not None and mesh.size > 1), None)


def _check_for_random_terms(model: Specification, options: Options, cov_type: str) -> None:
    nodes = 1 if options.quadrature is None else options.quadrature
    columns = sum(len(x.names) for x in model.design.random)
    check_count(nodes, "quadrature", most=_MOST_NODES)
    if nodes > 1 and columns != 1:
        raise ValueError(f"quadrature needs one scalar random effect, such as (1 | g), and this model has {columns}.")
    if nodes > 1 and not takes_quadrature(model.design):
        raise ValueError("quadrature needs independent groups, so it cannot go with ar1 or a smooth. Leave it out.")
    if columns:
        refuse_robust(cov_type, model.design)
        if options.optimizer is not None or options.mesh is not None:
            raise ValueError("A mixed model is fitted by its own method, on the CPU. Leave out optimizer and mesh.")


class GLM:
    """A count regression from arrays. The dispersion has a log link, and the gate a logit link. The location has a log
    link too, or a logit link if the counts are out of trials.

    Args:
        y: The counts, of shape (rows,).
        X: The location's design matrix, of shape (rows, columns). As in statsmodels, no intercept is added.
        family: "cmp_mean", "cmp_rate", "cmp_mode", "double_poisson", "negative_binomial", "negative_binomial_1"
            or "poisson"; or, with `trials`, "cmp_binomial", "beta_binomial" or "binomial".
        trials: The number of trials that each count is out of, as an array or one number for all.
        dispersion: The design matrix of log nu or log phi; by default an intercept.
        zero_inflation: The design matrix of a gate for extra zeros.
        hurdle: That of a gate for all zeros. A model has at most one gate.
        truncated: True if zeros could not be observed. A pair (low, high) says that only the counts from low to high
            could be; each is a number, an array or None.
        upper: For censored counts, the most that each may be; `y` is then the least. It is inf for "or more", and
            equal to `y` for an exact count.
        weights: How many times each row was seen.
        exposure: Its log is added to the location's predictor.
        offset: Added to the location's predictor.
        dispersion_offset: Added to the dispersion's.
        zero_offset: Added to the gate's.
        drop_aliased: Whether to drop, with a warning, a column that is a combination of those before it.

    Examples:
        >>> import numpy as np, comjax
        >>> X = np.column_stack([np.ones(10), [1, 0, 2, 0, 3, 1, 0, 1, 2, 0]])
        >>> result = comjax.GLM([16, 9, 17, 12, 22, 13, 8, 15, 19, 11], X, family="poisson").fit()
        >>> result.params.round(4).to_dict()
        {'Intercept': 2.3529, 'x1': 0.2638}
    """

    _mesh: Mesh | None = None
    _is_outdated = False

    def __init__(
        self,
        y: Any,
        X: Any,
        *,
        family: str | Family = "cmp_mean",
        trials: Any = None,
        dispersion: Any = None,
        zero_inflation: Any = None,
        hurdle: Any = None,
        truncated: Any = False,
        upper: Any = None,
        weights: Any = None,
        exposure: Any = None,
        offset: Any = None,
        dispersion_offset: Any = None,
        zero_offset: Any = None,
        drop_aliased: bool = False,
    ) -> None:
        get_family(family).check_exposure(exposure)
        matrices = {"X": X, "dispersion": dispersion, "zero_inflation": zero_inflation, "hurdle": hurdle}
        offsets = {"offset": offset, "dispersion_offset": dispersion_offset, "zero_offset": zero_offset}
        inputs = {"y": y, **matrices, "weights": weights, "exposure": exposure, "upper": upper, **offsets}
        inputs["trials"] = trials
        self._specification, self._mesh = from_arrays(family, truncated, inputs, drop_aliased), _mesh_of(y, X)

    @classmethod
    def _of(cls, specification: Specification) -> "GLM":
        model = cls.__new__(cls)
        model._specification = specification
        return model

    def __getstate__(self) -> dict[str, Any]:
        return storage.store_specification(self._specification)

    def __setstate__(self, state: dict[str, Any]) -> None:
        self._specification = storage.load_specification(state)
        self._is_outdated = storage.is_read_differently(state, self._specification)

    def _warn_if_outdated(self) -> None:
        if self._is_outdated:
            warn_of_formula(
                "This model was stored by an earlier release, and keeps that release's reading of its formulas, which "
                "was probably not what they meant. Build it again with comjax.glm, and refit."
            )

    def __repr__(self) -> str:
        model = self._specification
        return f"<GLM: {model.structure.family.name}, {len(model.design.y)} rows, {self.names}>"

    @property
    def names(self) -> list[str]:
        """The names of the coefficients, in order."""
        return self._specification.names

    def fit(
        self,
        start_params: Any = None,
        *,
        fixed: Mapping[str, float] | None = None,
        cov_type: str | None = None,
        groups: Any = None,
        optimizer: Any = None,
        max_steps: int | None = None,
        mesh: Mesh | None = None,
        quadrature: int | None = None,
        inference: str = "adjusted",
    ) -> GLMResults:
        """Fit by maximum likelihood, in float64 whatever JAX's setting.

        Args:
            start_params: Starting values, by name or as a full vector. None are needed.
            fixed: Coefficients to hold, by name. The key "nu" or "phi" gives a constant dispersion on its own
                scale, so {"nu": 0} is the geometric law. Here and in `start_params`, a name such as
                "sd(Intercept | site)" gives a random standard deviation.
            cov_type: "nonrobust" (the observed information), "HC0" or "sandwich", or "cluster" with `groups`.
            groups: The cluster of each row: a column's name or an array.
            optimizer: None for damped Newton, or an optax optimizer.
            max_steps: By default 300 for Newton and 10,000 for optax.
            mesh: Devices to spread the rows over. By default those of `y` or `X`, if they are sharded arrays.
            quadrature: Adaptive Gauss-Hermite nodes for a model with one scalar random effect, up to 100. One node
                is Laplace's approximation. By default that is tried first. 25 nodes are taken if it breaks down, and
                under adjusted inference also if they move an estimate by a tenth of its error.
            inference: "adjusted" gives errors, intervals and tests that allow for the estimation of every dispersion,
                standard deviation and correlation, and so hold in small samples. "asymptotic" gives those of
                glmmTMB, COMPoissonReg and statsmodels.
        """
        model, cov_type = self._specification, read_cov_type(cov_type, groups)
        check_optimizer(optimizer)
        check_inference(inference)
        self._warn_if_outdated()
        if max_steps is not None:
            check_count(max_steps, "max_steps", least=0)
        if groups is not None:
            read_groups(groups, model.design, model.source.table)
        sds = sd_names(model.structure, model.design)
        fixed, held_sds = split_off_sds(fixed, sds, "fixed")
        start_params, first_sds = split_off_sds(start_params, sds, "start_params")
        held = read_fixed(fixed, model.structure, model.design)
        start = by_name(start_params, model.names, "start_params")
        options = Options(
            optimizer, max_steps, self._mesh if mesh is None else mesh, quadrature, held=held_sds, first_sds=first_sds
        )
        _check_for_random_terms(model, options := replace(options, refines=inference == "adjusted"), cov_type)
        found = estimate(model.structure, model.design, held, start, options)
        for doubt in found.doubts:
            warn_caller(doubt, ConvergenceWarning)
        if found.diagnosis.message:
            category = BoundaryWarning if found.diagnosis.converged else ConvergenceWarning
            warn_caller(found.diagnosis.message, category)
        results = (MixedResults if found.effects else GLMResults)(model, found, inference)
        return results.get_robustcov_results(cov_type, groups=groups)

    def _scaled(self, fixed: Mapping[str, float] | None) -> Scaled:
        model = self._specification
        self._warn_if_outdated()
        if held := split_off_sds(fixed, sd_names(model.structure, model.design), "fixed")[1]:
            raise ValueError(
                f"Only fit can hold a standard deviation, as of {list(held)}. Give it a narrow prior instead."
            )
        return scale(model.structure, model.design, read_fixed(fixed, model.structure, model.design))

    def priors(
        self, priors: Mapping[str, Any] | None = None, *, fixed: Mapping[str, float] | None = None
    ) -> dict[str, str]:
        """The priors that `sample` would use with the same arguments, in words."""
        scaled = self._scaled(fixed)
        return prior_model.describe_priors(prior_model.make_priors(scaled, priors), scaled)

    def numpyro_model(
        self, priors: Mapping[str, Any] | None = None, *, fixed: Mapping[str, float] | None = None
    ) -> Callable[..., None]:
        """The posterior of `sample` as a numpyro model, for SVI or to build on.

        It has a site for each name in `priors` and one for the outcome. A random term's effects are at a site such as
        "(Intercept + x | g)". Call it with `observed=False` to draw the outcome.
        """
        scaled = self._scaled(fixed)
        chosen = prior_model.make_priors(scaled, priors)

        def model(observed: bool = True) -> None:
            prior_model.model(scaled.structure, scaled.design, chosen, observed)

        return model

    def sample(
        self,
        seed: Any = None,
        *,
        priors: Mapping[str, Any] | None = None,
        fixed: Mapping[str, float] | None = None,
        chains: int = 4,
        draws: int = 1000,
        warmup: int = 500,
        target_accept: float = 0.9,
        max_tree_depth: int = 10,
        progress: bool = True,
    ) -> Posterior:
        """Draw from the posterior with NUTS, in float64 whatever JAX's setting.

        Args:
            seed: An integer or a JAX key.
            priors: numpyro distributions in place of the defaults, by the names that `priors` gives.
            fixed: As in `fit`.
            chains: They run side by side, one a core.
            draws: The iterations that each chain keeps.
            warmup: Those that it discards first.
            target_accept: Raise it toward 1 if there are divergences.
            max_tree_depth: As in numpyro's NUTS.
            progress: Whether to print the priors and show a progress bar.
        """
        check_count(chains, "chains", most=_MOST_CHAINS)
        check_count(draws, "draws", 4, MOST_REPEATS)
        check_count(warmup, "warmup", 0, MOST_REPEATS)
        check_count(max_tree_depth, "max_tree_depth", most=_DEEPEST_TREE)
        if not 0 < target_accept < 1:
            raise ValueError(f"target_accept must be between 0 and 1; got {target_accept}.")
        scaled = self._scaled(fixed)
        if not scaled.free.any() and not scaled.design.random:
            raise ValueError("Every coefficient is fixed, so there is nothing to sample.")
        check_table(len(self.names) + Layout(scaled.design).size, chains * draws, "draws")
        with in_float64():
            chosen = prior_model.make_priors(scaled, priors)
            described = prior_model.describe_priors(chosen, scaled)
            if progress:
                print("Priors:", *(f"  {name}: {text}" for name, text in described.items()), sep="\n", flush=True)
            target, settings = make_target(scaled, chosen), Settings(warmup, target_accept, max_tree_depth)
            structure = replace(scaled.structure, size=listed_size(target.data.trials))
            statistics = run_chains(structure, target, settings, draws, chains, random_key(seed), progress)
        coefficients, effects = np.split(statistics.pop("values"), [len(self.names)], axis=-1)
        kind = MixedPosterior if scaled.design.random else Posterior
        posterior = kind(self._specification, coefficients, statistics, described, scaled.free, effects)
        for complaint in posterior._complaints():
            warn_caller(complaint, SamplingWarning)
        return posterior


def glm(
    formula: str,
    data: Any,
    *,
    family: str | Family = "cmp_mean",
    trials: Any = None,
    dispersion: str = "~ 1",
    zero_inflation: str | None = None,
    hurdle: str | None = None,
    truncated: Any = False,
    upper: Any = None,
    weights: Any = None,
    exposure: Any = None,
    offset: Any = None,
    context: Mapping[str, Any] | None = None,
    drop_aliased: bool = False,
) -> GLM:
    """A count regression from formulas. A formula is run as Python code, so never take one from an untrusted source.

    Args:
        formula: The outcome and the location, as in "y ~ x + offset(np.log(days)) + (1 | site)".
        data: A pandas or polars data frame, a dict of columns or a list of dicts.
        family: As in `GLM`.
        trials: The number of trials that each count is out of: a column's name, or one number for all.
        dispersion: The formula of log nu, log phi or log theta, with no left-hand side, such as "~ x".
        zero_inflation: The same for the log odds of an extra zero.
        hurdle: The same for the log odds of any zero.
        truncated: As in `GLM`; a limit may also be a column's name.
        upper: The most that each count may be, and inf for "or more". This and the next three are each a column's
            name or an array.
        weights: How many times each row was seen.
        exposure: Its log is added to the location's predictor.
        offset: Added to the location's predictor.
        context: Functions and constants for the formulas, beside `np` and formulaic's own.
        drop_aliased: As in `GLM`.

    Examples:
        >>> import comjax
        >>> freight = {"broken": [16, 9, 17, 12, 22, 13, 8, 15, 19, 11], "transfers": [1, 0, 2, 0, 3, 1, 0, 1, 2, 0]}
        >>> result = comjax.glm("broken ~ transfers", freight, family="cmp_rate").fit()
        >>> result.params.round(3).to_dict()
        {'Intercept': 13.825, 'transfers': 1.484, 'nu_Intercept': 1.755}
    """
    get_family(family).check_exposure(exposure)
    vectors = {"weights": weights, "exposure": exposure, "offset": offset, "upper": upper, "trials": trials}
    return GLM._of(
        from_formulas(
            formula, data, family, dispersion, zero_inflation, hurdle, truncated, vectors, context or {}, drop_aliased
        )
    )
