"""Keeping each angle within one turn, whose ends lie where the posterior has little mass.

PyMC's circular transform repeats the density along the whole line, where a tuned chain would run
off. Any one turn has the exact posterior. Its centre enters the density like another step's
variable, follows the draws in warm-up, and then stays. A chain that knows of several modes
overrules that, and keeps the ends between them.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from pymc_latentslice.density.graph.angles import within_turn
from pymc_latentslice.sampling.chains.conditional import Point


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
        """Take the centres out again. Each is a mean in which later draws weigh more."""
        self.draws += follow
        for angle, name in names.items():
            centre = self.centres[angle] = point.pop(name)
            if follow:
                self.centres[angle] = centre + 2 / (self.draws + 1) * (point[angle] - centre)
