"""Judge or adapt a finished calibration on fresh data."""
