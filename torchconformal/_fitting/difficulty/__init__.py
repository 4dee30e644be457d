"""A learned measure of how hard an input is."""
