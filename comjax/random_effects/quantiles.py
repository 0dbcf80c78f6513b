"""The quantiles of a row's count, where its predictors are normal and not known.

A search on whole counts needs each tail to about four digits only, so the nodes are few and fixed. As the location
rises, the chance of at most k falls like a smoothed step, whose width is the law's own. The trapezoid rule follows that
step, and a short Gauss-Hermite rule takes the dispersion and the gate, in which the chance is smooth.
"""

from dataclasses import replace
from itertools import product

import numpy as np
from scipy.special import expit, ndtr, ndtri, roots_hermitenorm

from comjax.model.row_laws import ask, in_float64
from comjax.model.structure import Structure
from comjax.progress import with_progress
from comjax.random_effects.averaging import Linear, given, mean_gate

_STEP, _MARGIN = 0.8, 3.0  # in standard deviations: the longest step, and the reach beyond the level's own quantile
_EACH_SIDE = {False: 24, True: 200}  # the most nodes beside the step, without and with limits, which can stretch it
_ROWS_A_BATCH, _MOST_ADDED = 512, 2**15
_SECANT_STEPS = 8  # after which the search halves its bracket


def _location_nodes(
    structure: Structure, linear: Linear, covariance: np.ndarray, counts: np.ndarray, reach: float
) -> tuple[np.ndarray, np.ndarray]:
    """Standard normal nodes and their weights, rows by nodes. The two outermost stand for all that lies beyond."""
    family, deviation = structure.family, np.sqrt(covariance[0, 0])
    log_shape = linear[1] + 2 * np.sqrt(covariance[1, 1]) if family.shape else 0 * counts
    middle = family.predictor_at(counts + 0.5, np.exp(log_shape), *(trials := structure.trials(linear)))
    laws = family.rows(middle, log_shape if family.shape else None, *trials)
    width = np.abs(laws.at(counts).hessian[0, 0]) ** -0.5  # the law's, in its location
    step = np.fmin(width / deviation, _STEP).clip(reach / _EACH_SIDE[True] * structure.has_limits + 1e-12)
    count = int(min(np.ceil(reach / step.min()), _EACH_SIDE[structure.has_limits]))
    own = family.predictor_at(counts + 0.5, np.exp(linear[1] if family.shape else log_shape), *trials)
    room = np.maximum(reach - count * step, 0)
    nodes = np.clip(np.nan_to_num((own - linear[0]) / deviation), -room, room)[:, None] + step[:, None] * np.arange(
        -count, count + 1
    )
    weights = step[:, None] * np.exp(-nodes * nodes / 2) / np.sqrt(2 * np.pi)
    weights[:, 0], weights[:, -1] = ndtr(nodes[:, 0] + step / 2), ndtr(step / 2 - nodes[:, -1])
    return nodes, weights / weights.sum(1, keepdims=True)


def _tail(
    structure: Structure, covariance: np.ndarray, linear: Linear, counts: np.ndarray, level: np.ndarray
) -> np.ndarray:
    """The averaged chance of at most these counts or, for levels above a half, of more."""
    nodes, weights = _location_nodes(structure, linear, covariance, counts, np.abs(ndtri(level)).max() + _MARGIN)
    at, parts, is_upper = [x[:, None] for x in linear], len(covariance), level[0] > 0.5
    mixes_gate = structure.gate is not None and not structure.has_limits  # the law is then linear in its gate
    for part in range(parts - mixes_gate):
        shifts, covariance = given(covariance, part)
        if part and not shifts.any():
            continue
        if part:
            points, own = roots_hermitenorm(int(np.clip(5 + 6 * np.abs(shifts).max(), 5, 25)))
            at = [np.repeat(x, len(points), 1) if x.shape[1] > 1 else x for x in at]
            nodes, weights = np.tile(points, weights.shape[1]), np.kron(weights, own / own.sum())
        at[:parts] = [x + shift[:, None] * nodes if shift.any() else x for x, shift in zip(at, shifts, strict=False)]
    if mixes_gate:
        logit, deviation = at.pop(parts - 1), np.sqrt(covariance[-1, -1].clip(0))[:, None]
        logit = mean_gate(logit, deviation) if deviation.any() else logit
        structure = replace(structure, gate=None, truncated=structure.excludes_zero)
    # Where the effects take a rate to 1 at shape 0, the count is past any bound.
    logs = np.nan_to_num(ask(structure, "log_mass", at, 0.0, counts[:, None]), nan=-np.inf)
    tails = -np.expm1(logs) if is_upper else np.exp(logs)
    if mixes_gate:
        tails = expit(-logit) * tails + expit(logit) * (not is_upper)
    return (weights * tails).sum(1)


def _quantile(structure: Structure, covariance: np.ndarray, linear: Linear, level: np.ndarray) -> np.ndarray:
    """By the secant method, on the normal score of the tail against the log of the count, within a bracket."""
    trial = ask(structure, "icdf", linear, level) + np.zeros(covariance.shape[-1])
    highest = structure.ends(linear[len(covariance) :])[1]
    is_open = np.isfinite(trial) & covariance.any((0, 1)) & (level > 0) & (level < 1) & (highest > 0)
    below, above = np.full(len(trial), -1.0), np.where(is_open, highest, trial)
    trial = np.minimum(trial, above - 1)
    slope, last = 1 / np.sqrt(np.minimum(covariance[0, 0], 1) + 1 / (trial + 1)), np.full((2, len(trial)), np.nan)
    rows, steps = np.flatnonzero(is_open), 0
    while rows.size:
        counts, steps = trial[rows], steps + 1
        tail = _tail(structure, covariance[..., rows], [x[rows] for x in linear], counts, level[rows])
        log, lead = (
            np.log1p(counts),
            ndtri(tail.clip(1e-300, 1 - 1e-16)) * (1 if level[0] <= 0.5 else -1) - ndtri(level[rows]),
        )
        above[rows[lead >= 0]], below[rows[lead < 0]] = counts[lead >= 0], counts[lead < 0]
        secant = (lead - last[1, rows]) / (log - last[0, rows])
        slope[rows], last[:, rows] = np.where(secant > 0, secant, slope[rows]), (log, lead)
        guess = np.ceil(np.expm1(log - np.clip(lead / slope[rows], -2, 2)))
        if steps > _SECANT_STEPS:
            guess = np.where(above[rows] == np.inf, 4 * counts, (below[rows] + above[rows]) // 2)
        trial[rows] = np.clip(guess, below[rows] + 1, above[rows] - 1)
        rows = rows[(above[rows] - below[rows] > 1) & (trial[rows] < 2**53)]
    return above


def _plain_nodes(structure: Structure, covariance: np.ndarray, linear: Linear, levels: np.ndarray) -> np.ndarray:
    """For counts out of trials whose location alone is unknown, and by less than the law's own width, the number of
    Gauss-Hermite nodes that give four digits. Adding up all their masses costs less than a search. Other rows get 0."""
    family, is_whole = structure.family, not (structure.excludes_zero or structure.gate or structure.has_limits)
    if not (family.has_trials and family.shape and is_whole):
        return np.zeros(len(levels), int)
    trials = structure.trials(linear)[0]
    slope = trials * expit(linear[0]) * expit(-linear[0])
    structure = replace(structure, size=_MOST_ADDED + 1 if trials.max(initial=0) <= _MOST_ADDED else None)
    ratio = slope * np.sqrt(covariance[0, 0] / ask(structure, "variance", linear))
    spread = ratio * (np.abs(ndtri(levels)).max(1) + _MARGIN)
    nodes = np.select([spread < 1.6, spread < 3, spread < 4], [3, 5, 7], 0)
    return nodes * ((trials <= _MOST_ADDED) & (covariance[1, 1] == 0) & (ratio > 0))


def _by_masses(structure: Structure, nodes: int, rows: list[np.ndarray], levels: np.ndarray) -> np.ndarray:
    """`rows` has the deviations of the locations, the predictors and the trials."""
    (deviation, location, shape, trials), (points, weights) = rows, roots_hermitenorm(nodes)
    at, counts = [location + deviation * points[:, None], shape, trials], np.arange(trials.max() + 1)[:, None, None]
    structure = replace(structure, size=_MOST_ADDED + 1)
    totals = np.einsum("n,knr->kr", weights, np.exp(ask(structure, "log_prob", at, counts))).cumsum(0)
    return np.array([(totals < level * totals[-1]).sum(0) for level in levels.T]).T


@in_float64()
def average_quantiles(structure: Structure, covariance: np.ndarray, linear: Linear, levels: np.ndarray) -> np.ndarray:
    """The least counts whose averaged cdf reaches the levels, rows by levels. `covariance` is the predictors'. Each
    row may have levels of its own, if those of a column lie on one side of a half."""
    found = np.empty((covariance.shape[-1], levels.shape[-1]))
    levels = np.broadcast_to(levels, found.shape)
    linear = [np.broadcast_to(np.ravel(x), len(found)) for x in linear]
    nodes = _plain_nodes(structure, covariance, linear, levels)
    for count in np.unique(nodes[nodes > 0]):
        own = np.flatnonzero(nodes == count)[
            np.argsort(linear[-1][nodes == count])
        ]  # rows with like trials go together
        for part in np.split(own, 1 + np.flatnonzero(np.diff((linear[-1][own] + 1).cumsum() // _MOST_ADDED))):
            laws = [x[part] for x in (np.sqrt(covariance[0, 0]), *linear)]
            found[part] = _by_masses(structure, count, laws, levels[part])
    others = np.flatnonzero(nodes == 0)
    batches = [others[first : first + _ROWS_A_BATCH] for first in range(0, len(others), _ROWS_A_BATCH)]
    for rows, j in with_progress("Quantiles", list(product(batches, range(found.shape[1])))):
        found[rows, j] = _quantile(structure, covariance[..., rows], [x[rows] for x in linear], levels[rows, j])
    return found
