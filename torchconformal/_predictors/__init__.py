"""From batches to observed rows, to scores and features, to a calibrated module."""
