"""The user's model: its copies, layers and weights. Nothing here knows of conformal prediction."""
