"""The Floquet multipliers and vectors of the van der Pol cycle. It draws floquet.png.

The small multiplier is near 1e-37, and would be lost in the monodromy matrix. So the period is cut into steps,
and their product is never formed. By Liouville's formula, the logarithms sum to the integral of the trace.
"""

import matplotlib.pyplot as plt
import numpy as np
from scipy.integrate import solve_ivp

import starsylv as ss

MU, STEPS = 5.0, 200
OPTIONS = {"method": "DOP853", "rtol": 1e-11, "atol": 1e-13}


def flow(_, state):
    """The oscillator, the integral of its Jacobian's trace, and its variational equation."""
    x, v = state[:2]
    jacobian = np.array([[0, 1], [-2 * MU * x * v - 1, MU * (1 - x * x)]])
    return [v, MU * (1 - x * x) * v - x, jacobian.trace(), *(jacobian @ state[3:].reshape(2, 2)).ravel()]


turns = solve_ivp(flow, (0, 40), [2, 0, 0, 0, 0, 0, 0], events=lambda _, state: state[1], **OPTIONS)
period = turns.t_events[0][-1] - turns.t_events[0][-3]
state, points, steps = np.array([*turns.y_events[0][-1, :2], 0]), [], []
for _ in range(STEPS):
    points.append(state[:2])
    state = solve_ivp(flow, (0, period / STEPS), [*state[:3], 1, 0, 0, 1], **OPTIONS).y[:, -1]
    steps.append(state[3:].reshape(2, 2))

# The last step is the leftmost factor, so vectors[k] belongs to the point -k.
form = ss.periodic_schur(steps[::-1])
vectors, points = form.eigenvectors().real, np.array(points)[-np.arange(STEPS)]
logarithms = np.log(2) * form.scaled_eigenvalues.log2_modulus
print("multipliers", *(f"{value.real:.9g}" for value in form.eigenvalues))
print(f"sum of their logarithms {logarithms.sum():.9f}, by Liouville {state[2]:.9f}")

figure, axes = plt.subplots(layout="constrained")
axes.plot(*points.T, ".", color="gray", markersize=3)
for j, color in enumerate(["C0", "C3"]):
    arrows = {"angles": "xy", "pivot": "middle", "width": 0.003, "headlength": 0, "headaxislength": 0}
    axes.quiver(*points[::3].T, *vectors[::3, :, j].T, color=color, label=f"{form.eigenvalues[j].real:.3g}", **arrows)
axes.set(xlabel="position", ylabel="velocity")
axes.legend(title="multiplier")
figure.savefig("floquet.png")
