"""Quantile regression, in float64 on the CPU. Nothing here knows of conformal prediction."""
