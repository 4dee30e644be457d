"""The public wrappers, and what they share."""
