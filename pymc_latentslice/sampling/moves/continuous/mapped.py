"""What the moves that follow the fitted approximation have in common."""

from pymc_latentslice.sampling.chains.block import Block
from pymc_latentslice.sampling.moves.move import Geometry, Move


class MappedMove(Move[Block]):
    fitted = rare = True

    def is_usable(self, geometry: Geometry) -> bool:
        return geometry.approximation is not None

    def work(self, chain: Block, geometry: Geometry, evaluations: float) -> float:
        """Each candidate needs one inverse map to generate it, and every map for its density."""
        work = evaluations * chain.cost
        if (q := geometry.approximation) is None:
            return work
        size, count = chain.x.size, len(q.weights)
        passes = count + (count + 1) * self.usual_evaluations(chain, geometry)
        return work + passes * (size * (40 + size / 4) + 2 * len(q.terms) / count)
