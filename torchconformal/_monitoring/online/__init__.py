"""Adapt thresholds under drift, as labels come in."""
