"""Test a calibration's claims on fresh data, and report where it falls short."""
