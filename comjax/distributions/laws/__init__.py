"""Laws as plain arrays, beside those of a series, and the quantiles and draws of any law."""
