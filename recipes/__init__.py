"""Runnable examples and experiments: `python -m torchconformal.recipes.NAME --help`."""
