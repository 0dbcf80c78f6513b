"""R-hat and effective sample sizes, on ranks as in Vehtari et al. (2021), and what to say when they are bad."""

import numpy as np
import pandas as pd
from numpyro.diagnostics import effective_sample_size, split_gelman_rubin
from scipy.special import ndtri

_HIGHEST_R_HAT, _LEAST_ESS_A_CHAIN, _MOST_DIVERGENT = 1.01, 100, 0.005


class SamplingWarning(UserWarning):
    """The draws may not represent the posterior.

    Examples:
        >>> import warnings, comjax
        >>> with warnings.catch_warnings(record=True, action="always") as caught:
        ...     _ = comjax.glm("y ~ 1", {"y": [3, 5]}, family="poisson").sample(0, draws=10, progress=False)
        >>> caught[0].category.__name__
        'SamplingWarning'
    """


def _normal_scores(draws: np.ndarray) -> np.ndarray:
    flat = pd.DataFrame(draws.reshape(-1, draws.shape[-1]))
    return ndtri((flat.rank().to_numpy() - 3 / 8) / (len(flat) + 1 / 4)).reshape(draws.shape)


def _sample_size(draws: np.ndarray) -> np.ndarray:
    """Each chain counts as its two halves, so that chains that drift alike do not pass for mixed."""
    half = draws.shape[1] // 2
    return effective_sample_size(np.concatenate([draws[:, :half], draws[:, -half:]]))


def convergence_table(draws: np.ndarray, names: list[str]) -> pd.DataFrame:
    """One row a coefficient, from draws with the axes chain, draw and coefficient."""
    bulk, folded = _normal_scores(draws), _normal_scores(np.abs(draws - np.median(draws, axis=(0, 1))))
    low, high = np.quantile(draws, [0.05, 0.95], axis=(0, 1))
    with np.errstate(all="ignore"):
        tails = [_sample_size((draws <= end).astype(float)) for end in (low, high)]
        r_hat = np.maximum(split_gelman_rubin(bulk), split_gelman_rubin(folded))
        return pd.DataFrame({"ess_bulk": _sample_size(bulk), "ess_tail": np.minimum(*tails), "r_hat": r_hat}, names)


def complaints(table: pd.DataFrame, diverging: np.ndarray) -> list[str]:
    r_hat, ess, found = table["r_hat"].fillna(np.inf), table[["ess_bulk", "ess_tail"]].fillna(0).min(axis=1), []
    if r_hat.max() > _HIGHEST_R_HAT:
        found.append(
            f"R-hat is {r_hat.max():.3f} for {r_hat.idxmax()!r}, above {_HIGHEST_R_HAT}: the chains "
            "disagree. Raise warmup and draws."
        )
    if ess.min() < _LEAST_ESS_A_CHAIN * len(diverging):
        found.append(
            f"The effective sample size is {ess.min():.0f} for {ess.idxmin()!r}, under {_LEAST_ESS_A_CHAIN} "
            "a chain. Raise draws."
        )
    if diverging.mean() > _MOST_DIVERGENT:
        found.append(
            f"There were {diverging.sum()} divergences in {diverging.size} draws. Raise target_accept, or "
            "use tighter priors."
        )
    return found
