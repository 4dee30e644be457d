"""Measure a predictor on fresh data."""
