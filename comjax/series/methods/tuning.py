"""Block and chunk sizes by platform. They change the speed, and the results only by rounding."""

from collections.abc import Callable
from dataclasses import dataclass

from comjax.series.arrays import Array
from comjax.series.elementary import native_exp2, polynomial_exp2


@dataclass(frozen=True)
class Tuning:
    """The last four matter only when compiled.

    Attributes:
        exp2: The exponential of the inner loops; it returns 0 for NaN.
        table_chunk: Rows that the table method takes at a time.
        walk_chunk: The most rows that the general method takes at a time, and the chunk of a symbolic number of rows.
        shared_rows: From this many rows with one shape, interpolation pays for its nodes.
        few_rows: Up to this many rows, a second method costs more to compile than it saves.
        gathered_rows: Above this many rows, those that the table leaves are gathered.
        short_rows: With so many rows, the table's terms are not worth a second thread.
        shared_chunk: The most rows that interpolation takes at a time.
    """

    exp2: Callable[[Array], Array]
    table_chunk: int
    walk_chunk: int
    shared_rows: int
    few_rows: int = 0
    gathered_rows: int = 0
    short_rows: range = range(0)
    shared_chunk: int = 2**30

    def table_rows(self, has_limits: bool) -> int:
        """Limits take a longer grid."""
        return self.table_chunk // (3 if has_limits else 1)

    def walk_rows(self, count: int) -> int:
        """The chunk of gathered rows. A single row costs a whole one, which must be little beside the table's time.

        An odd multiple of 8 keeps the rows of a block from falling on the same lines of the cache.
        """
        return min(max(count // 1024 * 16, 2 * self.few_rows), self.walk_chunk) + 8


# Long chunks, since XLA shares a kernel among its threads and waking them takes as long as a few hundred rows.
CPU = Tuning(
    polynomial_exp2,
    few_rows=32,
    gathered_rows=256,
    short_rows=range(81, 193),  # fewer are mostly an interpolation's nodes, where it gains nothing
    table_chunk=16384,
    walk_chunk=2048,
    shared_rows=384,
    shared_chunk=2**17,
)
# Few, large kernels, since every step of a loop is a launch; the chunks only bound the memory. Not timed.
ACCELERATOR = Tuning(
    native_exp2, few_rows=2**14, gathered_rows=2**18, table_chunk=2**18, walk_chunk=2**16, shared_rows=2**17
)
# Each operation is a call from Python, and leaves a temporary that should stay in the cache.
HOST = Tuning(native_exp2, table_chunk=2048, walk_chunk=1024, shared_rows=2048)
