"""Print the whole table, and draw the README's figure from the same run."""

from pathlib import Path

import jax
import numpy as np
from matplotlib.figure import Figure

from benchmarks.first_call import first_calls
from benchmarks.inner_loop import LAWS, POISSON, inner_loop, label, other_data
from benchmarks.likelihood import cases, sampling, scaling
from benchmarks.measure import Line, report
from benchmarks.mixed import mixed
from benchmarks.nuts import nuts
from benchmarks.posterior import posterior
from benchmarks.regression import regression

_SHADES = {1000: "#a9c6e0", 10_000: "#5b93c2", 100_000: "#1f4e79"}


def draw(lines: list[Line], path: Path) -> None:
    ratios, names = {line.work: line.ratio for line in lines}, [name for name in LAWS if name != POISSON]
    figure = Figure(figsize=(7.5, 4.6), layout="constrained")
    ax = figure.subplots()
    for i, (rows, shade) in enumerate(_SHADES.items()):
        widths = [ratios[label(name, rows)] for name in names]
        bars = ax.barh(np.arange(len(names)) + 0.28 * (i - 1), widths, 0.28, color=shade, label=f"{rows:,} rows")
        ax.bar_label(bars, fmt="%.1f", padding=3, fontsize=7)
    ax.set_yticks(range(len(names)), names)
    ax.set_xlabel("Time as a multiple of numpyro's Poisson")
    ax.set_title(f"A regression's gradient in a compiled loop: JAX {jax.__version__}, float64, CPU", fontsize=10)
    ax.invert_yaxis()
    ax.legend(frameon=False, loc="center right")
    ax.spines[["top", "right"]].set_visible(False)
    figure.savefig(path, dpi=130)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    print(f"jax {jax.__version__} on {jax.devices()[0].device_kind}. This takes about twenty minutes.", flush=True)
    first = list(inner_loop())
    draw(first, Path(__file__).parents[1] / "docs" / "speed.png")
    others = other_data, cases, sampling, first_calls, nuts, posterior, regression, mixed, scaling
    report([*first, *(line for lines in others for line in lines())])
