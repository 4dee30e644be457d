"""The statistics and the reports behind `audit` and `compare`."""
