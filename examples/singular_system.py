"""Finds out why a system is singular, and draws its spectrum in singular_system.png."""

import numpy as np

import starsylv as ss

# A has the eigenvalues 4 and 1/4, behind a rotation. For A X - X^T that is a forbidden pair.
Q = np.linalg.qr(np.random.default_rng(0).standard_normal((5, 5))).Q
A = Q @ np.diag([4, 0.25, -3, 2, -0.1]) @ Q.T
X, Y = ss.Unknown("X"), ss.Unknown("Y")
equations = [A @ X - X.T == np.eye(5), Y == A @ X]

try:
    ss.solve(equations)
except ss.SingularSystemError as error:
    print(f"SingularSystemError: {error}\n")

report = ss.analyze(equations)
print(report)
report.plot().savefig("singular_system.png")
