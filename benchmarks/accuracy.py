"""The worst error in each region of the reference tables, in both precisions, as a Markdown table."""

import jax
import numpy as np
import pandas as pd

from tests.reference import tables

QUANTITIES = {
    "CMP": (
        (tables.normalizer, tables.log_prob, tables.tails),
        ("log Z", "mean", "variance", "log_prob", "log_cdf", "log_sf"),
    ),
    "Double Poisson": ((tables.double_poisson,), ("mean", "variance", "log_prob", "log_cdf", "log_sf")),
    "Negative binomial": ((tables.negative_binomial,), ("mean", "variance", "log_prob", "log_cdf", "log_sf")),
}


def worst_errors(single: bool) -> pd.DataFrame:
    """Relative errors; for a log probability, relative to its size or to 1, whichever is larger."""
    reference, worst = tables.Tables(single), {}
    for law, (sections, names) in QUANTITIES.items():
        for name, rows, got, want, _ in (result for section in sections for result in section(reference)):
            if name in names:
                size = np.maximum(want.abs(), 1 if name.startswith("log_") else reference.floor)
                column = "log tails" if name in ("log_cdf", "log_sf") else name
                for region, error in ((got - want).abs() / size).groupby(rows.region, sort=False).max().items():
                    row = worst.setdefault(f"{law}, {str(region).replace('_', ' ')}", {})
                    row[column] = max(row.get(column, 0), error)
    return pd.DataFrame(worst).T[["log Z", "mean", "variance", "log_prob", "log tails"]]


if __name__ == "__main__":
    with jax.enable_x64(True):
        double = worst_errors(single=False)
    single = worst_errors(single=True)
    print("| Region | " + " | ".join(double.columns) + " |\n" + "|---" * (1 + len(double.columns)) + "|")
    for region in double.index:
        cells = [
            "" if np.isnan(a) else f"{a:.0e} / {b:.0e}"
            for a, b in zip(double.loc[region], single.loc[region], strict=True)
        ]
        print(f"| {region} | " + " | ".join(cells).replace("e-0", "e-") + " |")
