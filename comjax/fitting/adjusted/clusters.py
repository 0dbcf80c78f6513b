"""A sandwich for few and unequal clusters: Bell and McCaffrey's (2002) correction, CR2, and their degrees of freedom.

A fit takes from each cluster's score the share A that the cluster has in the information, so the score is multiplied by
(I - A) ** -1/2. With one row in each cluster that is HC2.
"""

from typing import Any, NamedTuple

import numpy as np

from comjax.fitting.adjusted.freedom import orthonormal, usable

# The degrees of freedom depend on a quantity's direction under the model's covariance, and not under the sandwich. So
# the root of the sandwich begins with that of the model, at a size that adds nothing to any variance.
_FAINT = 1e-40
_LIGHT = 1e-2  # a cluster with less leverage is corrected to first order
_WHOLE = 1 - 1e-9
_CELLS_A_BATCH = 2**22


class ClusterFreedom(NamedTuple):
    """It has the methods of a `Freedom`.

    Attributes:
        vectors, values: The eigenvectors and eigenvalues of the share of each heavy cluster, one after the other.
        starts, copies: Where each of those clusters begins, and how many alike it stands for.
        light, light_count: The share of all the others, and their effective number.
    """

    vectors: np.ndarray
    values: np.ndarray
    starts: np.ndarray
    copies: np.ndarray
    light: np.ndarray
    light_count: float

    def _wobbles(self, directions: np.ndarray) -> np.ndarray:
        """For each unit direction, half the variance of its variance: from clusters alone, and from pairs of them."""
        found = np.zeros((2, len(directions)))
        found[0] = ((directions @ self.light) * directions).sum(1) ** 2 / self.light_count
        step = max(_CELLS_A_BATCH // max(self.vectors.size, self.light.size), 1)
        for own in (slice(first, first + step) for first in range(0, len(directions) * bool(len(self.values)), step)):
            along = directions[own] @ self.vectors.T
            found[0, own] += np.add.reduceat(self.values * along**2, self.starts, 1) ** 2 @ self.copies
            pulls = (along * self.values / np.sqrt(1 - self.values))[..., None] * self.vectors
            pulls = np.add.reduceat(pulls, self.starts, 1)
            found[1, own] = ((pulls.mT * self.copies @ pulls) ** 2).sum((1, 2)) - (pulls**2).sum(2) ** 2 @ self.copies
        return found

    def df(self, gradients: np.ndarray, variances: np.ndarray | None = None) -> np.ndarray:
        own = np.nan_to_num(gradients[:, : len(self.light)]) / _FAINT
        with np.errstate(all="ignore"):
            return usable(1 / self._wobbles(np.nan_to_num(own / np.linalg.norm(own, axis=1, keepdims=True))).sum(0))

    def joint(self, gradients: np.ndarray) -> tuple[Any, np.ndarray]:
        """By Hotelling's law, with the total variance of the sandwich (Pustejovsky and Tipton, 2018)."""
        own, count = orthonormal(gradients[:, : len(self.light)] / _FAINT), len(gradients)
        heavy = np.split(own @ self.vectors.T * np.sqrt(self.values), self.starts[1:], 1)[: len(self.starts)]
        shares = [own @ self.light @ own.T, *(x.T @ x for x in heavy)]
        total = np.r_[1 / self.light_count, self.copies] @ [np.sum(x * x) + np.trace(x) ** 2 for x in shares]
        alone, in_pairs = self._wobbles(own).sum(1)
        with np.errstate(all="ignore"):
            df = count * (count + 1) / (total * (1 + in_pairs / alone))
            return 1 - (count - 1) / df, usable(df - count + 1)


def corrected_sandwich(
    root: np.ndarray, scores: np.ndarray, rows: np.ndarray, codes: np.ndarray, copies: np.ndarray, prior: np.ndarray
) -> tuple[np.ndarray, ClusterFreedom]:
    """The root of the sandwich, from that of the bread. All the others are in the coordinates of that root.

    Args:
        scores: One for each cluster, which stands for so many `copies`.
        rows: For each row, a root of its information. `codes` gives its cluster.
        prior: A root of the information that no row holds.
    """
    flat = (rows * np.sqrt(copies)[codes, None, None]).reshape(-1, rows.shape[-1])
    values, vectors = np.linalg.eigh(np.nan_to_num(flat.T @ flat + prior.T @ prior))
    sizes = np.sqrt(np.maximum(values, 1e-12))
    root, scores, rows = root @ vectors * sizes, scores @ vectors / sizes, np.nan_to_num(rows @ vectors / sizes)
    leverages = np.bincount(codes, (rows**2).sum((1, 2)))
    is_light, found = leverages <= _LIGHT, scores.copy()
    np.add.at(found, codes, np.einsum("nk,nkc->nc", np.einsum("nkc,nc->nk", rows, scores[codes]), rows) / 2)
    order, ends = np.argsort(codes, kind="stable"), np.r_[0, np.cumsum(np.bincount(codes))]
    heavy, directions, shares = np.flatnonzero(~is_light), [np.zeros((0, len(sizes)))], [np.zeros(0)]
    for cluster in heavy:
        block = rows[order[ends[cluster] : ends[cluster + 1]]].reshape(-1, len(sizes))
        _, share, own = np.linalg.svd(block, full_matrices=False)
        share = share**2 * (share**2 < _WHOLE)  # the score is 0 along a direction that rests on this cluster alone
        found[cluster] = scores[cluster] + (((1 - share) ** -0.5 - 1) * (own @ scores[cluster])) @ own
        directions.append(own)
        shares.append(share)
    light = (rows * np.sqrt(copies * is_light)[codes, None, None]).reshape(-1, len(sizes))
    count = (copies @ (leverages * is_light)) ** 2 / max(copies @ (leverages * is_light) ** 2, 1e-300)
    starts = np.cumsum([len(x) for x in shares])[:-1]
    freedom = ClusterFreedom(
        np.vstack(directions), np.concatenate(shares), starts, copies[heavy], light.T @ light, max(count, 1.0)
    )
    meat = np.linalg.qr(found * np.sqrt(copies)[:, None], mode="r")
    return np.hstack([_FAINT * root, root @ np.transpose(meat)]), freedom
