"""Check some strategies against the definition of an equilibrium."""

from __future__ import annotations

from typing import Any

from cvxgame._certify.certificate import Certificate
from cvxgame._compile.model import Model


def verify(
    model: Model, point: Any, concept: str | None = None, tol: float = 1e-5, client: Any = None
) -> Certificate:
    raise NotImplementedError("The certificate is not written yet.")
