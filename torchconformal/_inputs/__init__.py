"""The door: whatever users bring becomes plain tensors here. Nothing here knows of conformal prediction."""
