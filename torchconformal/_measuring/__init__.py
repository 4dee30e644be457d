"""Run a predictor over fresh data, and hand the results to `_evaluation`."""
