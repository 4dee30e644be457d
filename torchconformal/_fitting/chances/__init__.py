"""Fit probabilities of labels and distributions of numbers, and measure them on rows that the fit did not see."""
