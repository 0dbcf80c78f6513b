"""Which means a contrast compares, and what its rows are called."""

from collections.abc import Iterator, Mapping
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from comjax.checks import suggestion
from comjax.regression.inference.marginal.uncertainty import Uncertainty

DIFFERENCES, _RATIOS = (-np.inf, np.inf), (0.0, np.inf)
_KINDS = ("difference", "ratio", "odds_ratio")
_CELLS_A_BATCH = 2**21  # of the totals that are compared at once


def _weights(contrast: Any, texts: list[str]) -> tuple[list[str], np.ndarray]:
    """Weights that are labelled by the means go by those labels."""
    if isinstance(contrast, pd.DataFrame):
        contrast = dict(contrast.iterrows())
    elif not isinstance(contrast, Mapping):
        is_one = isinstance(contrast, pd.Series) or not np.iterable(contrast) or not all(map(np.iterable, contrast))
        contrast = {"contrast": contrast} if is_one else {f"contrast {i + 1}": x for i, x in enumerate(contrast)}
    rows = []
    for name, own in contrast.items():
        if isinstance(own, Mapping) or (isinstance(own, pd.Series) and not isinstance(own.index, pd.RangeIndex)):
            own = {":".join(map(str, key)) if isinstance(key, tuple) else str(key): x for key, x in own.items()}
            for key in (key for key in own if key not in texts):
                raise ValueError(
                    f"The contrast {name!r} names {key!r}, but the means are {texts}.{suggestion(key, texts)}"
                )
            own = [own.get(text, 0.0) for text in texts]
        row = np.asarray(own)
        if row.shape != (len(texts),) or row.dtype.kind not in "biuf" or not np.isfinite(row).all() or not row.any():
            raise ValueError(
                f"The contrast {name!r} needs {len(texts)} finite weights, not all 0, one for each of {texts}; got "
                f"{own!r}."
            )
        rows.append(row)
    if not rows:
        raise ValueError(f"contrast is empty. It needs at least one row of {len(texts)} weights.")
    return list(map(str, contrast)), np.array(rows, float)


class Contrasts(NamedTuple):
    """Either `pairs` of places among the means, the baseline first, or `weights` on all of them."""

    kind: str
    labels: list[str]
    pairs: np.ndarray = np.zeros((2, 0), int)
    weights: np.ndarray | None = None

    @classmethod
    def read(cls, contrast: Any, versus: Any, cells: list[tuple[Any, ...]]) -> "Contrasts":
        texts = [":".join(map(str, cell)) for cell in cells]
        if not isinstance(contrast, str):
            if versus is not None:
                raise ValueError(f"versus goes with a contrast among {list(_KINDS)}, and not with weights.")
            labels, weights = _weights(contrast, texts)
            return cls("weights", labels, weights=weights)
        if contrast not in _KINDS:
            raise ValueError(
                f"contrast must be None, weights or one of {list(_KINDS)}; got "
                f"{contrast!r}.{suggestion(contrast, _KINDS)}"
            )
        if len(cells) < 2:
            raise ValueError(f"A contrast needs at least two values, but there is only {texts[0]!r}.")
        if versus is None:
            pairs = np.array(np.triu_indices(len(cells), 1))
        else:
            cell = tuple(versus) if isinstance(versus, tuple | list) else (versus,)
            if cell not in cells and str(versus) not in texts:
                raise ValueError(f"versus must be one of {texts}; got {versus!r}.{suggestion(str(versus), texts)}")
            place = cells.index(cell) if cell in cells else texts.index(str(versus))
            pairs = np.array([[place] * (len(cells) - 1), np.delete(np.arange(len(cells)), place)])
        sign = "-" if contrast == "difference" else "/"
        return cls(contrast, [f"{texts[b]} {sign} {texts[a]}" for a, b in pairs.T], pairs)

    @property
    def ends(self) -> tuple[float, float]:
        return _RATIOS if self.kind.endswith("ratio") else DIFFERENCES

    @property
    def has_level(self) -> bool:
        """Whether what all the means share stays in some row, as it does in an average of them."""
        return self.weights is not None and bool(
            (np.abs(self.weights.sum(1)) > 1e-9 * np.abs(self.weights).sum(1)).any()
        )

    def _of_pairs(self, uncertainty: Uncertainty, totals: Any, first: np.ndarray, second: np.ndarray) -> Any:
        if self.kind == "difference":
            return totals[second] - totals[first]
        return uncertainty.ratio(totals[second], totals[first], self.kind == "odds_ratio")

    def pieces(self, uncertainty: Uncertainty, totals: Any, places: np.ndarray) -> Iterator[Any]:
        """Functions that each give some of the contrasts of the totals in each row of `places`."""
        if self.weights is not None:
            yield from (partial(sparse.csr_array(self.weights).__matmul__, totals[own]) for own in places)
            return
        first, second = (places[:, x].ravel() for x in self.pairs)
        step = max(_CELLS_A_BATCH * totals.shape[0] // max(totals.size, 1), 1)
        for own in (slice(start, start + step) for start in range(0, len(first), step)):
            yield partial(self._of_pairs, uncertainty, totals, first[own], second[own])
