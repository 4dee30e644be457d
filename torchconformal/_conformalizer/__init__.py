"""The fitted object that turns a model's outputs into sets. Calibration builds it, and predictors serve it."""
