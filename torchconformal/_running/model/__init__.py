"""Copies of the user's model, its layers, and its weights' fingerprint."""
