"""Looking inside a `scan`, and building it again with another body."""

from collections.abc import Sequence
from dataclasses import replace

import pytensor.tensor as pt
from pytensor.graph import Apply, Variable
from pytensor.scan.op import Scan

from pymc_latentslice.density.graph import internals
from pymc_latentslice.density.graph.facts import Facts, Rule, rebuild


class Loop:
    """The body of a Scan node. `sources` gives the outer input that feeds each inner one."""

    def __init__(self, node: Apply) -> None:
        self._node, self._op = node, node.op
        body = internals.inner_graph(node.op)
        self.inputs, self.outputs = list(body.inputs), rebuild(list(body.outputs), _unpack)
        self._maps = node.op.get_oinp_iinp_iout_oout_mappings()
        outer = self._maps["outer_inp_from_inner_inp"]
        self.sources = {inner: node.inputs[outer[i]] for i, inner in enumerate(self.inputs)}
        self.steps = node.inputs[0]
        self._constant = self._op.inner_non_seqs(self.inputs)
        given = {*self._op.inner_seqs(self.inputs), *self._constant}
        self.states = [inner for inner in self.inputs if inner not in given]

    def result(self, outer: Variable) -> int:
        """The position among `outputs` of what fills an output of the node."""
        return self._maps["inner_out_from_outer_out"][outer.index][0]

    def one_step(self, facts: Facts) -> list[Variable]:
        """The outputs of any one step, in a form whose shapes `facts` can work out."""
        stand_ins = {}
        for inner, outer in self.sources.items():
            if inner in self._constant:
                stand_ins[inner] = outer
            elif type(inner.type) is pt.TensorType and (shape := facts.shape(outer)) is not None:
                stand_ins[inner] = pt.tensor(
                    dtype=inner.dtype, shape=shape[len(shape) - inner.ndim :]
                )
        return rebuild(self.outputs, facts.fold_shape, stand_ins)

    def rebuilt(
        self, outputs: Sequence[Variable], extra: Sequence[Variable] = ()
    ) -> tuple[list[Variable], list[Variable]]:
        """The node's outputs with these in its body, and the traces of the `extra` ones."""
        info, inputs = self._op.info, self._node.inputs
        # Scan orders its inputs and outputs by kind. The new ones go last among the plain traces.
        inner = info.n_mit_mot_outs + info.n_mit_sot + info.n_sit_sot + info.n_nit_sot
        outer = inner - info.n_mit_mot_outs + info.n_mit_mot
        given = len(inputs) - info.n_non_seqs
        body = [*outputs[:inner], *extra, *outputs[inner:]]
        info = replace(info, n_nit_sot=info.n_nit_sot + len(extra))
        loop = Scan(self.inputs, body, info, mode=self._op.mode, name=self._op.name)
        found = loop.make_node(*inputs[:given], *[self.steps] * len(extra), *inputs[given:]).outputs
        return found[:outer] + found[outer + len(extra) :], found[outer : outer + len(extra)]


def _unpack(node: Apply) -> list[Variable] | None:
    return rebuild(internals.expand(node), _unpack) if type(node.op) in internals.PACKAGES else None


def rebuild_through_loops(outputs: Sequence[Variable], rule: Rule) -> list[Variable]:
    """As `rebuild`, and the rule reaches the bodies of loops too."""

    def everywhere(node: Apply) -> Sequence[Variable] | None:
        if not isinstance(node.op, Scan):
            return rule(node)
        loop = Loop(node)
        body = rebuild(loop.outputs, everywhere)
        return None if body == loop.outputs else loop.rebuilt(body)[0]

    return rebuild(outputs, everywhere)
