"""The sizes that a schedule goes by. They change the speed, and the results only by rounding."""

from dataclasses import dataclass

from comjax.arrays.either import Product, product
from comjax.sums.methods.stretched_trapezoid import SIZES


@dataclass(frozen=True)
class Settings:
    """
    Attributes:
        chunk: The most rows that the trapezoid rules take at a time.
        window_chunk: The most rows that the window sum takes at a time, and the chunk of a symbolic number of rows.
        window_share: The same as a share of all rows. A single row for the window sum costs a whole chunk.
        sizes: The numbers of nodes among which the stretched rule chooses for a chunk.
        spared_share: It leaves up to this share of a chunk to the window sum, if that lets it take fewer.
        least_share: The centred rule takes a chunk of over 4 `gathered_rows` only if it suits this share of it.
        shared_rows: From this many rows with one shape, interpolation pays for its nodes.
        shared_chunk: The most rows that interpolation takes at a time.
        gathered_rows: Above this many rows, those that are left for the window sum are gathered.
        has_trapezoids: If not, a compiled program gives all rows to the window sum.
        multiply: The matrix product of the stretched rule's weights and terms.
    """

    chunk: int
    window_chunk: int
    window_share: float = 1.0
    sizes: tuple[int, ...] = (128,)
    spared_share: float = 0.0
    least_share: float = 0.0
    shared_rows: float = float("inf")
    shared_chunk: int = 2**17
    gathered_rows: int = 256
    has_trapezoids: bool = True
    multiply: Product = product


# What a GPU or a TPU gets: few branches, and long chunks that only bound the memory.
PORTABLE = Settings(chunk=2**17, window_chunk=2**12)
# In NumPy each operation is a call from Python, and leaves a temporary that should stay in the cache.
HOST = Settings(chunk=2048, window_chunk=1024, sizes=SIZES, shared_rows=2048)
