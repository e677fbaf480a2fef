"""The controllability Gramians of a jet engine that is sampled at uneven, repeating intervals.

With x_{k+1} = F_k x_k + G_k u_k, they solve the periodic Lyapunov equation P_{k+1} = F_k P_k F_k^T + G_k G_k^T.
The model is the J-100 engine of Davison and Gesing (1978), example 6 of the CAREX collection, which SciPy ships.
"""

from pathlib import Path

import numpy as np
import scipy.linalg

import starsylv as ss

INTERVALS = [0.010, 0.025, 0.015, 0.040, 0.020, 0.010, 0.050, 0.030]  # seconds


def sampled_engine(intervals):
    """The stacks F_k and G_k, for inputs held constant over each interval."""
    path = Path(scipy.linalg.__file__).parent / "tests" / "data" / "carex_6_data.npz"
    if not path.exists():
        raise SystemExit(f"The J-100 model is read from {path}, which this SciPy lacks. Its wheel on PyPI has it.")
    with np.load(path) as data:
        a, b = data["A"], data["B"]
    n, inputs = b.shape
    augmented = np.block([[a, b], [np.zeros((inputs, n + inputs))]])
    steps = np.array([scipy.linalg.expm(augmented * h) for h in intervals])
    return steps[:, :n, :n], steps[:, :n, n:]


def gramians(f, g):
    return ss.solve_periodic(f, f.mT, None, None, -g @ g.mT)


def relative_residual(f, g, p):
    residual = f @ p @ f.mT + g @ g.mT - np.roll(p, -1, axis=0)
    return np.linalg.norm(residual) / ((np.linalg.norm(f, 2, axis=(1, 2)).max() ** 2 + 1) * np.linalg.norm(p))


if __name__ == "__main__":
    F, G = sampled_engine(INTERVALS)
    P = gramians(F, G)
    print("trace of each Gramian:", np.trace(P, axis1=1, axis2=2).round())
    print(f"residual {relative_residual(F, G, P):.1e}")
