"""A growth model to second order, against its closed form (Brock and Mirman, 1972).

With logarithmic utility and full depreciation, consumption c, capital k and the logarithm z of productivity obey

    c[t] + k[t] = exp(z[t]) k[t-1]^ALPHA,    1 / c[t] = BETA ALPHA exp(z[t+1]) k[t]^(ALPHA-1) / c[t+1],

and z[t] = RHO z[t-1]. The solution saves the share ALPHA BETA of output.
"""

import matplotlib.pyplot as plt
import numpy as np

import starsylv as ss

ALPHA, BETA, RHO = 0.36, 0.96, 0.9
K = (ALPHA * BETA) ** (1 / (1 - ALPHA))
C = K**ALPHA - K
STATES = [1, 2]

# Each equation is a sum of terms v exp(w . u), whose derivatives at the steady state are easy. u has (c, k, z) for
# tomorrow, today and yesterday; c and k enter through their logarithms, but the solution is in their levels.
levels = np.tile([C, K, 1], 3)
is_logarithm = np.tile([1, 1, 0], 3)
unit = np.eye(9)
terms = [
    [(C, unit[3]), (K, unit[4]), (-(K**ALPHA), unit[5] + ALPHA * unit[7])],
    [(1 / C, -unit[3]), (-1 / C, unit[2] + (ALPHA - 1) * unit[4] - unit[0])],
]
jacobian = np.array([*(sum(v * w for v, w in own) / levels for own in terms), unit[5] - RHO * unit[8]])
hessians = [sum(v * (np.outer(w, w) - np.diag(w * is_logarithm)) for v, w in own) for own in terms]
hessian = np.array([*hessians, np.zeros((9, 9))]).reshape(3, 81) / np.kron(levels, levels)

lead, current, lag = np.hsplit(jacobian, 3)
P = ss.solve_quadratic(lead, current, lag)
paths = np.vstack([P @ P, P, np.eye(3)])[:, STATES]  # how u moves with yesterday's states
second = ss.solve_kronecker_sylvester(current + lead @ P, lead, P[STATES][:, STATES], -hessian @ np.kron(paths, paths))

exponents = np.array([ALPHA / K, RHO])
exact_first = np.outer([C, K], exponents)
exact_second = np.outer([C, K], np.outer(exponents, exponents) - np.diag([ALPHA / K**2, 0]))
print(f"error of the first order  {abs(P[:2, STATES] - exact_first).max():.1e}")
print(f"error of the second order {abs(second[:2] - exact_second).max():.1e}")

rules = {
    "closed form": lambda s: [*np.multiply([C, K], (1 + s[0] / K) ** ALPHA * np.exp(RHO * s[1]) - 1), RHO * s[1]],
    "second order": lambda s: P[:, STATES] @ s + second @ np.kron(s, s) / 2,
    "first order": lambda s: P[:, STATES] @ s,
}
figure, axes = plt.subplots(1, 2, sharey=True, layout="constrained")
for (name, rule), style in zip(rules.items(), ("-", "--", ":"), strict=True):
    responses = [np.array([0, 0, 0.4])]
    for _ in range(30):
        responses.append(np.array(rule(responses[-1][STATES])))
    for axis, title, response, level in zip(
        axes, ("consumption", "capital"), np.array(responses).T, (C, K), strict=False
    ):
        axis.plot(100 * response / level, style, label=name)
        axis.set(title=title, xlabel="periods after a rise in productivity")
axes[0].set_ylabel("% above the steady state")
axes[1].legend()
figure.savefig("growth.png")
print("The impulse responses are in growth.png")
