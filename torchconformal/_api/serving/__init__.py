"""What happens in a predictor's call."""
