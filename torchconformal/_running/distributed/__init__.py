"""A calibration pass over several processes."""
