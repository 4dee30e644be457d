"""The public objects and functions that hold a model: the predictors, `audit`, `compare`, `read` and `load`."""
