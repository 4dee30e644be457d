# Looking for doctests would import these, and register the simulated accelerator for every other test.
collect_ignore = ["accelerator.py", "on_accelerator.py"]
