"""Watch a predictor for its whole life, on one budget of false alarms. `docs/algorithms.md` has the proof."""
