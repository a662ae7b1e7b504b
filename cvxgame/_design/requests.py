"""A caller's requests for an outcome's value or gradient, or for a derivative."""

from typing import Any

import numpy as np

from cvxgame._compile.model import Model
from cvxgame._compile.outcome import Outcome
from cvxgame._design.derivative import Derivative
from cvxgame._design.gradient import Adjoint, Gradient
from cvxgame._design.linearized import Linearized
from cvxgame._design.piece import Piece
from cvxgame._design.point import at_values, check_parameter, check_result, instance_of, values_of


def value(model: Model, eq: Any, outcome: Any) -> Any:
    check_result(model.declared, eq, needs_present_data=False)
    read = Outcome.of(model.declared, outcome)
    found = read.value(eq)
    return float(found.item()) if found.size == 1 and read.population is None else found


def derivative(model: Model, eq: Any, parameter: Any) -> Derivative:
    check_result(model.declared, eq)
    check_parameter(model.declared, parameter)
    with at_values(values_of(model.declared, eq)), np.errstate(all="ignore"):
        return Derivative(Linearized(instance_of(model, eq), eq), eq, parameter)


def gradient(model: Model, eq: Any, outcome: Any) -> Gradient:
    check_result(game := model.declared, eq)
    read = Outcome.scalar(game, outcome)
    with at_values(values_of(game, eq)), np.errstate(all="ignore"):
        piece = Piece(Linearized(instance_of(model, eq), eq), np.arange(0))
        adjoint = Adjoint(piece, eq, read)
        data = [parameter for group in game.groups for parameter in group._data]
        return Gradient(adjoint, [*game.parameters, *read.parameters()], data)
