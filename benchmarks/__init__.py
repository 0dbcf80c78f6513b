"""Speed, memory, accuracy and coverage. Run one with `python -m benchmarks.NAME`, or the table with `make bench`."""
