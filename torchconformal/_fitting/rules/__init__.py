"""What is stored and served: maps from features to thresholds."""
