"""Attitude control of a satellite with magnetic torquers.

A coil gives no torque about the direction of the Earth's field, so at each instant one axis is out of control. The
field turns along the orbit, which makes the plant periodic, and controllable over a whole period.
"""

import matplotlib.pyplot as plt
import numpy as np
import scipy.linalg

import starsylv as ss

RATE, INERTIA, FIELD = 1.13e-3, np.array([25.0, 17.0, 27.0]), 2.4e-5  # rad/s, kg m^2, T
STEPS, ORBITS = 120, 3

# The state is roll, pitch and yaw and their rates, about a frame that points at the Earth. The inputs are dipoles.
sigma = (np.roll(INERTIA, -1) - np.roll(INERTIA, -2)) / INERTIA
motion = np.zeros((9, 9))
motion[:3, 3:6] = np.eye(3)
motion[3:6, :3] = np.diag([-4 * sigma[0], 3 * sigma[1], sigma[2]]) * RATE**2
motion[3, 5], motion[5, 3] = RATE * (1 - sigma[0]), -RATE * (1 + sigma[2])
A, B = np.empty((STEPS, 6, 6)), np.empty((STEPS, 6, 3))
for k, angle in enumerate(2 * np.pi * np.arange(STEPS) / STEPS):
    field = FIELD * np.array([np.cos(angle), -0.1, 2 * np.sin(angle)])
    motion[3:6, 6:] = np.cross(np.eye(3), field).T / INERTIA[:, None]
    A[k], B[k] = np.hsplit(scipy.linalg.expm(motion * 2 * np.pi / RATE / STEPS)[:6], [6])

Q = np.diag([1, 1, 1, 1e4, 1e4, 1e4])
solution = ss.solve_periodic_are(A, B, Q, 0.01 * np.eye(3), full_output=True)
print(f"largest multiplier without control {abs(ss.periodic_eigvals(A[::-1])).max():.3g}")
print(f"largest multiplier with control    {abs(solution.poles).max():.3g}")
print(f"bound on the error of X            {solution.forward_error:.1e}")

states, dipoles = [np.radians([10, -8, 15, 0, 0, 0])], []
for k in np.arange(ORBITS * STEPS) % STEPS:
    dipoles.append(-solution.gain[k] @ states[-1])
    states.append(A[k] @ states[-1] + B[k] @ dipoles[-1])

figure, (above, below) = plt.subplots(2, sharex=True, layout="constrained")
time = np.arange(ORBITS * STEPS) / STEPS
above.plot(time, np.degrees(states[:-1])[:, :3], label=["roll", "pitch", "yaw"])
above.set(ylabel="angle (degrees)", title="Periodic LQR with magnetic torquers")
above.legend()
below.step(time, dipoles, where="post")
below.set(xlabel="orbits", ylabel="dipoles (A m²)")
figure.savefig("satellite.png", dpi=150)
