"""Keeping each angle within one period (*turn*), cut where the posterior has little mass.

PyMC's circular transform repeats the density along the whole real line, so a tuned chain would
drift away. Restricting the angle to any one period gives the exact posterior. The density
conditions on the centre of that period as it would on another step's variable. The centre follows
the draws during warm-up, and is then fixed. A chain that has found several modes overrides this,
and keeps the cut between the modes.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from pymc_latentslice.density.graph.angles import within_turn
from pymc_latentslice.sampling.chains.chain import Point


@dataclass
class Turns:
    centres: dict[str, np.ndarray] = field(default_factory=dict)  # by the name of the angle
    draws: int = 0

    def enter(self, point: Point, names: Mapping[str, str]) -> Point:
        """The point with its angles wrapped, and with their centres under these `names`."""
        point = dict(point)
        for angle, name in names.items():
            value = np.asarray(point[angle])
            if angle not in self.centres or self.centres[angle].shape != value.shape:
                self.centres[angle], self.draws = value.astype(float), 0
            point[name] = self.centres[angle]
            point[angle] = within_turn(value, point[name]).astype(value.dtype)
        return point

    def leave(self, point: dict[str, np.ndarray], names: Mapping[str, str], follow: bool) -> None:
        """Remove the centres from `point`, and with `follow` move them toward the new draw.

        Each centre is a running mean in which later draws have more weight.
        """
        self.draws += follow
        for angle, name in names.items():
            centre = self.centres[angle] = point.pop(name)
            if follow:
                self.centres[angle] = centre + 2 / (self.draws + 1) * (point[angle] - centre)
