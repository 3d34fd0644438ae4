"""How a minimisation proceeds, and how it ended."""

from dataclasses import dataclass, field


@dataclass(frozen=True, kw_only=True)
class Control:
    """It stops when a step is below `tolerance` relative to the unknowns, or J is below `target`.

    `step` and `radius` are the fixed step and the ball of gradient descent. If `preconditioned`, the quasi-Newton
    method starts from the Gauss-Newton matrix, and otherwise from the identity.
    """

    optimizer: str = "gauss-newton"
    max_iterations: int = 100
    tolerance: float = 1e-4
    target: float = 0.0
    step: float | None = None
    radius: float | None = None
    preconditioned: bool = True


@dataclass
class Outcome:
    """`history` has J at each iterate. `image_iterations` are the inner ones, on the image that several views share."""

    converged: bool = False
    reason: str = ""
    iterations: int = 0
    linear_iterations: int = 0
    image_iterations: int = 0
    history: list[float] = field(default_factory=list)
