"""Print the whole table, and draw the README's figure from the same run."""

import jax

from benchmarks.adjusted import adjusted
from benchmarks.after_fit import after_fit
from benchmarks.first_call import first_calls
from benchmarks.first_posterior import first_posterior
from benchmarks.inner_loop import inner_loop, other_data
from benchmarks.likelihood import cases, sampling, scaling
from benchmarks.many import many
from benchmarks.measure import report
from benchmarks.mixed import mixed
from benchmarks.nuts import nuts
from benchmarks.portable import portable
from benchmarks.posterior import posterior
from benchmarks.ranges import ranges
from benchmarks.real_regimes import cliffs, real_regimes
from benchmarks.regression import regression
from benchmarks.series import series
from benchmarks.sums import sums
from benchmarks.trials import trials

if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    print(f"jax {jax.__version__} on {jax.devices()[0].device_kind}. This takes about an hour.", flush=True)
    engine = real_regimes, cliffs, inner_loop, other_data, portable, cases, sampling, scaling, sums
    analyses = first_calls, first_posterior, nuts, posterior, regression, adjusted, ranges, mixed, series, trials
    report(line for lines in (*engine, *analyses, after_fit, many) for line in lines())
