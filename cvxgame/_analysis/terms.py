"""A graph as a constant plus a linear map of its nonlinear nodes."""

import hashlib

import numpy as np
import scipy.sparse as sp

from cvxgame._base.arrays import Sparse
from cvxgame._compile import graph
from cvxgame._compile.graph import Node

Terms = dict[bytes, tuple[Node, Sparse]]  # a sum of matrices times nodes, by the nodes' digests


def terms_of(node: Node) -> Terms:
    return _Expander()(node)


def remainder(node: Node) -> Node:
    """What is left of the node without its terms."""
    if "s" not in node.inputs:
        return node
    if node.op == "linear":
        return graph.linear(node.detail.matrix, remainder(node.args[0]))
    if node.op in ("add", "concatenate"):
        combine = graph.add if node.op == "add" else graph.concatenate
        return combine([remainder(arg) for arg in node.args])
    return graph.zeros(node.size)


class _Expander:
    """Writes the part of a node that has the aggregate as a linear map of nonlinear nodes."""

    def __init__(self) -> None:
        self._terms: dict[Node, Terms] = {}
        self._digests: dict[Node, bytes] = {}

    def __call__(self, node: Node) -> Terms:
        if node not in self._terms:
            self._terms[node] = self._expand(node) if "s" in node.inputs else {}
        return self._terms[node]

    def _expand(self, node: Node) -> Terms:
        match node.op:
            case "linear":
                maps = [node.detail.matrix]
            case "add":
                maps = [sp.eye_array(node.size)] * len(node.args)
            case "concatenate":
                starts = np.cumsum([0] + [arg.size for arg in node.args[:-1]])
                pairs = zip(node.args, starts, strict=True)
                maps = [sp.eye_array(node.size, arg.size, k=-start) for arg, start in pairs]
            case _:
                return {self._digest(node): (node, sp.eye_array(node.size, format="csr"))}
        terms: Terms = {}
        for outer, arg in zip(maps, node.args, strict=True):
            for key, (atom, inner) in self(arg).items():
                matrix = sp.csr_array(outer @ inner)
                terms[key] = (atom, matrix + terms[key][1] if key in terms else matrix)
        return {key: term for key, term in terms.items() if term[1].count_nonzero()}

    def _digest(self, node: Node) -> bytes:
        """Equal for graphs that were built alike, as each group builds its own."""
        if node not in self._digests:
            if node.op == "linear":
                matrix = node.detail.matrix
                parts = [a.tobytes() for a in (matrix.data, matrix.indices, matrix.indptr)]
            elif node.op == "times":
                parts = [node.detail.rows.tobytes(), node.detail.cols.tobytes()]
            else:
                parts = [node.detail.tobytes() if node.is_constant else repr(node.detail).encode()]
            parts += [f"{node.op} {node.size}".encode(), *map(self._digest, node.args)]
            self._digests[node] = hashlib.sha256(b"|".join(parts)).digest()
        return self._digests[node]
