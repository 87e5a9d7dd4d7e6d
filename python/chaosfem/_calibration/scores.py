"""A problem's inputs as a function of independent standard normal numbers, their *scores*.

A parameter has one score, and a whole field one for each entry of its white noise. So the prior is always the same.
"""

import uuid
from typing import Any

import numpy as np

from .._base.types import Floats
from .._chaos.laws.law import Law
from .._chaos.laws.normal_scores import LARGEST_SCORE, NormalScores
from .._fields.draws import LANES, Batch, Slopes, ValuesBatch
from .._fields.parameters import Numbering
from .._fields.whole import WholeParameter

_KNOTS = np.linspace(-LARGEST_SCORE, LARGEST_SCORE, 4097)
"""A rising cubic through these misses a smooth distribution's quantiles by about 1e-9 of its std."""


def _quantiles_by_score(law: Law) -> Any:
    """It has slopes, and takes a tenth of the time of SciPy's distributions."""
    from scipy.interpolate import PchipInterpolator

    with np.errstate(all="ignore"):
        return PchipInterpolator(_KNOTS, NormalScores(law).values(_KNOTS))


class Scores:
    """Blocks of scores are (size, lanes). The parameters come first."""

    def __init__(self, numbering: Numbering) -> None:
        self.finite = Numbering(owner for owner in numbering.owners if not isinstance(owner, WholeParameter))
        self.whole = [owner for owner in numbering.owners if isinstance(owner, WholeParameter)]
        owners = [*self.finite.owners, *self.whole]
        sizes = [len(owner.laws) for owner in self.finite.owners] + [owner.process.noise_size for owner in self.whole]
        ends = np.cumsum(sizes).tolist()
        self.rows: dict[uuid.UUID, slice] = {
            owner.token: slice(end - size, end) for owner, size, end in zip(owners, sizes, ends, strict=True)
        }
        self.size = sum(sizes)
        by_law: dict[Law, list[int]] = {}
        for number, law in enumerate(self.finite.laws):
            if not law.gaussian:
                by_law.setdefault(law, []).append(number)
        self._maps = [(law, _quantiles_by_score(law), rows) for law, rows in by_law.items()]

    def _parameters(self, scores: Floats) -> Floats:
        y = self.finite.centres[:, None] + self.finite.scales[:, None] * scores[: len(self.finite.laws)]
        for law, quantiles, rows in self._maps:
            # Beyond the last knot it goes on straight. Measurements would press the chains against a kink there.
            inner = scores[rows].clip(-LARGEST_SCORE, LARGEST_SCORE)
            y[rows] = quantiles(inner)
            if (beyond := scores[rows] - inner).any():
                y[rows] = (y[rows] + beyond * quantiles(inner, 1)).clip(law.low, law.high)
        return np.asarray(y)

    def values(self, scores: Floats) -> dict[uuid.UUID, Floats]:
        """As a batch has them."""
        y = self._parameters(scores)
        values = {owner.token: y[self.rows[owner.token]] for owner in self.finite.owners}
        return values | {owner.token: owner.process.coloured(scores[self.rows[owner.token]]) for owner in self.whole}

    def marks(self) -> Floats:
        """The mean of each input's values at some fixed scores. Another prior has others."""
        scores = 2 * np.sin(np.arange(self.size * LANES) ** 1.5).reshape(self.size, LANES)
        return np.concatenate([each.reshape(-1, LANES).mean(axis=0) for each in self.values(scores).values()])

    def batch(self, scores: Floats) -> Batch:
        return ValuesBatch(self.values(scores))

    def pulled(self, scores: Floats, slopes: Slopes) -> Floats:
        """The slopes in the scores."""
        pulled = np.zeros((self.size, LANES))
        for owner in (*self.finite.owners, *self.whole):
            if (own := slopes.by_input.get(owner.token)) is not None:
                pulled[self.rows[owner.token]] = owner.process.pulled(own) if isinstance(owner, WholeParameter) else own
        rises = self.finite.scales[:, None].repeat(LANES, axis=1)
        for _, quantiles, rows in self._maps:
            rises[rows] = quantiles(scores[rows].clip(-LARGEST_SCORE, LARGEST_SCORE), 1)
        pulled[: len(rises)] *= rises
        return pulled
