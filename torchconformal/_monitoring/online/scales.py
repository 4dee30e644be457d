"""Notice when the errors have left the calibration's scale, as when a product that sold nothing starts to sell.

A tracker lets no single error move it far, so it would need thousands of labels to cross many orders of magnitude.
Far errors are outliers only while they are rarer than alpha. Once they are more common, they have to be covered, and
the tracker starts again from their size. It goes back when they have become rarer than alpha again.
"""

from typing import NamedTuple

# An error is far from a scale if it is this many times larger, or smaller.
FAR = 30.0
# The scale changes once far errors are this many ahead of the share alpha, or this many behind it.
EVIDENCE = 3.0


class Scale(NamedTuple):
    """Two CUSUM tests, one for each direction. The fields are part of the file format."""

    level: float = 0.0  # the size of the errors since they grew, or 0 while the calibration's scale holds
    rise: float = 0.0  # the evidence that they have grown
    least_risen: float = 0.0  # the smallest far error behind that evidence
    fall: float = 0.0  # the evidence that they have shrunk below the level
    largest_fallen: float = 0.0

    def after(self, size: float, guess: float, alpha: float, uncentred: float) -> "Scale":
        """`size` is an error from the interval's middle, and `uncentred` the same before any shift of that middle."""
        is_far = size > FAR * max(guess, self.level)
        if not (is_far or self.level or self.rise):
            return self
        rise = max(0.0, self.rise + is_far - alpha)
        least = self.least_risen if not is_far else min(size, self.least_risen) if self.rise else size
        if rise > EVIDENCE:
            return Scale(least)

        is_small = FAR * uncentred < self.level
        fall = max(0.0, self.fall + alpha - (not is_small))
        largest = max(self.largest_fallen, uncentred * is_small) if fall else 0.0
        if fall > EVIDENCE:
            return Scale(largest if largest > FAR else 0.0)
        return Scale(self.level, rise, least, fall, largest)
