"""From batches to a finished calibration, in one process or several."""
