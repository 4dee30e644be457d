"""The public wrappers: serving a calibration, and loading one."""
