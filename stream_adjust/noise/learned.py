"""What has been learned of the noise of one kind of series, and where learning starts."""

from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache

import numpy as np

from stream_adjust.adjustment.coverage import padded
from stream_adjust.model.config import Config
from stream_adjust.model.config.noise import Noise
from stream_adjust.model.ground import ANNUAL, WALK, WHITE
from stream_adjust.noise.filters import MEASURING
from stream_adjust.noise.own import POPULATION

# The prior, as standard deviations of a variance's logarithm. Nineteen times in twenty, a site is
# within a factor of 10 of the starting amplitudes as a whole, each component is within a further
# factor of 5, and the observations' errors are within a factor of 4 of their stated σ.
_OBSERVATIONS = np.log(4.0)
_ANY_SEASON_MM = 100.0  # With annual terms in the model, no season is news.


@dataclass(frozen=True, eq=False)
class Learned:
    """The noise, as far as it is known.

    Attributes
    ----------
    typical, doubt
        The mean of the network's five variances, and their covariance relative to it.
    multiple, own_doubt
        For each benchmark, its four variances of ground noise over the typical ones, and the
        covariance of their logarithms.
    past
        For each benchmark, rows of evidence that sum up what merging bins has taken out of its
        series, one for each octave. It is empty until the window is full.
    tails
        For each benchmark, counts of its wild values.
    dof
        The degrees of freedom that `typical` rests on.
    velocity_dof
        How well the variance of a velocity is known, as degrees of freedom: that of one benchmark,
        and that of the typical one.
    evident
        Whether the evidence of ground noise is clear.
    """

    typical: np.ndarray
    doubt: np.ndarray
    multiple: np.ndarray = field(default_factory=lambda: np.zeros((0, 4), np.float32))
    own_doubt: np.ndarray = field(default_factory=lambda: np.zeros((0, 4, 4), np.float32))
    past: np.ndarray = field(default_factory=lambda: np.zeros((0, 0, 8), np.float32))
    tails: np.ndarray = field(default_factory=lambda: np.zeros((0, 4), np.float32))
    dof: float = 0.0
    velocity_dof: tuple[int, int] = (4, 4)
    evident: bool = False

    @classmethod
    def at_first(cls, config: Config, levelled: bool) -> "Learned":
        """Before any epoch."""
        return cls(prior_of(config, levelled, False)[0], np.zeros((5, 5)))

    def grown(self, size: int, config: Config) -> "Learned":
        """With room for more benchmarks."""
        known = len(self.multiple)
        if size == known:
            return self
        own_doubt = padded(self.own_doubt, size)
        own_doubt[known:] = POPULATION * (config.noise.model == "auto")
        past = padded(self.past, size) if len(self.past) else self.past
        multiple, tails = padded(self.multiple, size, 1), padded(self.tails, size)
        return replace(self, multiple=multiple, own_doubt=own_doubt, past=past, tails=tails)

    @cached_property
    def variance(self) -> np.ndarray:
        """Each benchmark's four variances of ground noise."""
        return self.multiple @ np.diag(self.typical[:MEASURING].astype(np.float32))


def prior_of(config: Config, levelled: bool, checked: bool) -> tuple[np.ndarray, np.ndarray]:
    """The median of the five variances, and the precision of their logarithms; 0 if known.

    With `variance = "prior"`, only misclosures may overrule the stated σ: `checked` says if any do.
    """
    return _prior(config.noise, config.annual, levelled, checked or config.variance == "posterior")


@lru_cache(maxsize=64)
def _prior(
    noise: Noise, annual: bool, levelled: bool, free_factor: bool
) -> tuple[np.ndarray, np.ndarray]:
    median = np.append(np.square(noise.amplitudes) * (noise.model != "none"), 1.0)
    free = np.append((median[:MEASURING] > 0) & (noise.model == "auto"), free_factor)
    if annual:
        median[ANNUAL], free[ANNUAL] = _ANY_SEASON_MM**2, False
    covariance, precision = np.zeros((2, 5, 5))
    site, component = np.log(noise.spreads)
    covariance[:MEASURING, :MEASURING] = site**2 + component**2 * np.eye(MEASURING)
    covariance[MEASURING, MEASURING] = _OBSERVATIONS**2
    if free[WHITE] and free_factor and not levelled:
        # Nothing tells an observed height's error from white noise, so the factor stands for both.
        median[WHITE], free[WHITE], covariance[MEASURING, MEASURING] = (
            0.0,
            False,
            site**2 + component**2,
        )
        covariance[MEASURING, :MEASURING] = covariance[:MEASURING, MEASURING] = site**2
    if not levelled:  # A station's weather and errors say nothing of how its monument wanders.
        covariance[WALK] = covariance[:, WALK] = 0.0
        covariance[WALK, WALK] = 2 * (site**2 + component**2)
    precision[np.ix_(free, free)] = np.linalg.inv(covariance[np.ix_(free, free)])
    return median, precision
