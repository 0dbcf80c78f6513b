"""Print the whole table, and draw the README's figure from the same run."""

from pathlib import Path

import jax
from matplotlib.figure import Figure

from benchmarks.likelihood import cases, sampling, scaling
from benchmarks.measure import Line, report
from benchmarks.nuts import nuts
from benchmarks.regression import regression

YARDSTICKS = ("Poisson", "Negative binomial", "Textbook loop")


def draw(lines: list[Line], path: Path) -> None:
    by_name = {line.work: line for line in lines}

    def in_poissons(line: Line) -> float:
        return 1.0 if line.work == "Poisson" else float(line.ratio or 0) * in_poissons(by_name[line.yardstick])

    shown = [line for line in lines if line.work in YARDSTICKS or line.work.endswith(("shared", "per row", "1e6"))]
    costs = sorted((in_poissons(line), line.work) for line in shown if not line.work.startswith("float32"))
    figure = Figure(figsize=(7.5, 3.6), layout="constrained")
    ax = figure.subplots()
    bars = ax.barh(
        [name for _, name in costs],
        [cost for cost, _ in costs],
        color=["0.7" if name in YARDSTICKS else "#2f6ea5" for _, name in costs],
    )
    ax.bar_label(bars, fmt="%.1f", padding=3)
    ax.set(
        xscale="log", xlim=(0.7, 2 * costs[-1][0]), xlabel="Time as a multiple of numpyro's Poisson (comjax in blue)"
    )
    ax.set_title("Log-likelihood with gradient: 100,000 rows, float64, CPU", fontsize=11)
    ax.xaxis.set_major_formatter("{x:g}")
    ax.invert_yaxis()
    ax.spines[["top", "right"]].set_visible(False)
    figure.savefig(path, dpi=130)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    print(f"jax {jax.__version__} on {jax.devices()[0].device_kind}. This takes about ten minutes.", flush=True)
    first = list(cases())
    draw(first, Path(__file__).parents[1] / "docs" / "speed.png")
    report([*first, *sampling(), *nuts(), *regression(), *scaling()])
