"""What may be said of a fitted rule."""
