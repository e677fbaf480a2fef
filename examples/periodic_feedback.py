"""Learns a periodic feedback gain u_k = -K_k x_k by gradient descent, in JAX.

For x_{k+1} = A_k x_k + B_k u_k, the cost of a gain is the sum of the traces of P_k = F_k^T P_{k+1} F_k + I + K_k^T K_k,
where F_k = A_k - B_k K_k. The Riccati recursion gives the least cost that there is.
"""

import jax
import jax.numpy as jnp
import numpy as np

from starsylv.jax import solve_periodic

jax.config.update("jax_enable_x64", True)
r, n = 4, 3
rng = np.random.default_rng(0)
A, B = 0.4 * rng.standard_normal((r, n, n)), rng.standard_normal((r, n, 1))  # stable, so K = 0 is a start


def cost(K):
    F = A - B @ K
    return jnp.trace(solve_periodic(None, None, F.mT, F, jnp.eye(n) + K.mT @ K), axis1=1, axis2=2).sum()


step = jax.jit(lambda K: K - 0.01 * jax.grad(cost)(K))
K = jnp.zeros((r, 1, n))
print(f"The cost without feedback is {cost(K):.6f}, and with it:")
for _ in range(500):
    K = step(K)

P = np.zeros((r, n, n))
for k in np.tile(np.arange(r)[::-1], 200):
    following = P[(k + 1) % r]
    gain = np.linalg.solve(1 + B[k].T @ following @ B[k], B[k].T @ following @ A[k])
    P[k] = np.eye(n) + A[k].T @ following @ (A[k] - B[k] @ gain)
print(f"gradient descent {cost(K):.9f}\nRiccati recursion {np.trace(P, axis1=1, axis2=2).sum():.9f}")
