"""All that touches the user's model and batches. Nothing here knows of conformal prediction."""
