"""Print the whole table, and draw the README's figure from the same run."""

import jax

from benchmarks.first_call import first_calls
from benchmarks.inner_loop import inner_loop, other_data
from benchmarks.likelihood import cases, sampling, scaling
from benchmarks.measure import report
from benchmarks.mixed import mixed
from benchmarks.nuts import nuts
from benchmarks.portable import portable
from benchmarks.posterior import posterior
from benchmarks.real_regimes import real_regimes
from benchmarks.regression import regression

if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    print(f"jax {jax.__version__} on {jax.devices()[0].device_kind}. This takes about half an hour.", flush=True)
    engine = real_regimes, inner_loop, other_data, portable, cases, sampling, scaling
    analyses = first_calls, nuts, posterior, regression, mixed
    report(line for lines in (*engine, *analyses) for line in lines())
