"""What every floor uses: one formula on NumPy or on JAX, the choice between them, and elementary functions."""
