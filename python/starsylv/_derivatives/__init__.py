"""What JAX and PyTorch share: the arguments as stacks, the formulas of the derivatives, and the solves on the host.

Every equation is F(inputs, X) = 0, with stacks of the shape (..., r, m, n). Its derivative in X is a periodic system M,
so dX = -M^-1 dF, and nothing differentiates a Schur form: repeated eigenvalues do no harm. The adjoint of M is another
periodic system, so higher derivatives need only the one linear solve. The formulas use only what the frameworks
and NumPy all have; `xp` is one of the three.
"""

from .arguments import aligned, cropped, periodic, sylvester
from .formulas import Stacks, adjoint_system, apply, backwards, sum_to_shape
from .host import FOR_GAIN, NONLINEAR, QUADRATIC, RICCATI, Settings, forms_size, solve_linearized, solve_on_host

__all__ = [
    "FOR_GAIN",
    "NONLINEAR",
    "QUADRATIC",
    "RICCATI",
    "Settings",
    "Stacks",
    "adjoint_system",
    "aligned",
    "apply",
    "backwards",
    "cropped",
    "forms_size",
    "periodic",
    "solve_linearized",
    "solve_on_host",
    "sum_to_shape",
    "sylvester",
]
