"""Published online methods, written from their papers. Each keeps one threshold on one column of scores."""

import math
from abc import ABC, abstractmethod

import numpy as np

WINDOW = 500


class Peer(ABC):
    """`scores` holds all rows' scores, of which a method may read those before `known`."""

    def __init__(self, scores: np.ndarray, known: int, alpha: float) -> None:
        self.scores, self.known, self.alpha = scores, known, alpha

    def thresholds(self, delay: int, every: int) -> np.ndarray:
        """What each row after the first `known` is served, with truth arriving as in `online.replay`."""
        start, served = self.known, np.empty(len(self.scores))
        for time in range(len(self.scores) - start):
            while self.known - start <= time - time % every - delay:
                self.learn(self.scores[self.known], is_miss=self.scores[self.known] > served[self.known])
                self.known += 1
            served[start + time] = self.threshold()
        return served[start:]

    def latest(self, rows: int = WINDOW) -> np.ndarray:
        return self.scores[max(0, self.known - rows) : self.known]

    @abstractmethod
    def threshold(self) -> float: ...

    @abstractmethod
    def learn(self, score: float, is_miss: bool) -> None: ...


class RollingWindow(Peer):
    """Split conformal prediction on the latest scores."""

    def __init__(self, scores: np.ndarray, known: int, alpha: float) -> None:
        super().__init__(scores, known, alpha)
        self.asked = alpha

    def threshold(self) -> float:
        return order_statistic(self.latest(), self.asked)

    def learn(self, score: float, is_miss: bool) -> None:
        """The window moves by itself."""


class ACI(RollingWindow):
    """Gibbs and Candès (2021), with their step."""

    def learn(self, score: float, is_miss: bool) -> None:
        self.asked += 0.005 * (self.alpha - is_miss)


class DtACI(RollingWindow):
    """Gibbs and Candès (2024), algorithm 2: the mean of eight ACIs, by exponential weights on their pinball loss."""

    STEPS = np.geomspace(0.001, 0.128, 8)
    LEARNING_RATE, MIXING = 2.72, 1 / (2 * WINDOW)

    def __init__(self, scores: np.ndarray, known: int, alpha: float) -> None:
        super().__init__(scores, known, alpha)
        self.experts, self.trust = np.full_like(self.STEPS, alpha), np.full_like(self.STEPS, 1 / len(self.STEPS))

    def learn(self, score: float, is_miss: bool) -> None:
        slack = np.mean(self.latest() >= score) - self.experts  # negative for an expert that would have missed
        trust = self.trust * np.exp(-self.LEARNING_RATE * (self.alpha * slack - slack.clip(max=0)))
        self.trust = (1 - self.MIXING) * trust / trust.sum() + self.MIXING / len(trust)
        self.experts += self.STEPS * (self.alpha - (slack < 0))
        self.asked = float(self.trust @ self.experts)


class QuantileTracking(Peer):
    """Angelopoulos, Candès and Tibshirani (2023): gradient steps of a tenth of the range of the latest scores."""

    def __init__(self, scores: np.ndarray, known: int, alpha: float) -> None:
        super().__init__(scores, known, alpha)
        self.quantile = order_statistic(scores[:known], alpha)

    def threshold(self) -> float:
        return self.quantile

    def learn(self, score: float, is_miss: bool) -> None:
        self.quantile += 0.1 * float(np.ptp(self.latest(100))) * (is_miss - self.alpha)


def order_statistic(scores: np.ndarray, alpha: float) -> float:
    above = math.floor(alpha * (len(scores) + 1) + 1e-9)  # this many scores are at least as high as the threshold
    if not 0 < above <= len(scores):
        return math.inf if above <= 0 else -math.inf
    return float(np.partition(scores, -above)[-above])


PEERS = {"rolling window": RollingWindow, "ACI": ACI, "DtACI": DtACI, "quantile tracking": QuantileTracking}
