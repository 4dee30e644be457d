"""Run one calibration pass in one process: read the data, and hand its rows to `_calibration`."""
