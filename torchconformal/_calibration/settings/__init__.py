"""A predictor's options: checking them, storing them, and deciding what "auto" means."""
