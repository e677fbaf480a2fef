"""Values and gradients inside a compiled loop of JAX, against doubling in JAX with an adjoint rule of its own."""

import numpy as np
from comparisons import Measurement, random_matrices
from problems import timed_in_turns
from shapes import framework

STEPS, RADIUS = 100, 0.97


def doubling_solvers(jax):
    jnp = jax.numpy

    def smith(a, q):
        def step(state):
            power, x = state
            return power @ power, x + power @ x @ power.T

        return jax.lax.while_loop(lambda state: (state[0] ** 2).sum() > 1e-16, step, (a, q))[1]

    def structured_doubling(a, b, q, r):
        def step(state):
            power, g, h = state
            moved, spread = jnp.hsplit(jnp.linalg.solve(jnp.eye(len(a)) + g @ h, jnp.hstack([power, g])), 2)
            return power @ moved, g + power @ spread @ power.T, h + power.T @ h @ moved

        start = a, b @ jnp.linalg.solve(r, b.T), q
        return jax.lax.while_loop(lambda state: (state[0] ** 2).sum() > 1e-16, step, start)[2]

    def stein_backward(saved, g):
        a, x = saved
        y = smith(a.T, g)
        return y @ a @ x.T + y.T @ a @ x, y

    def riccati_backward(saved, g):
        a, b, r, x = saved
        gain = jnp.linalg.solve(r + b.T @ x @ b, b.T @ x @ a)
        y = smith(a - b @ gain, (g + g.T) / 2)
        of_a = 2 * x @ (a - b @ gain) @ y
        return of_a, -of_a @ gain.T, y, gain @ y @ gain.T

    stein, riccati = jax.custom_vjp(smith), jax.custom_vjp(structured_doubling)
    stein.defvjp(lambda a, q: (x := smith(a, q), (a, x)), stein_backward)
    riccati.defvjp(lambda a, b, q, r: (x := structured_doubling(a, b, q, r), (a, b, r, x)), riccati_backward)
    return stein, riccati


def gradient_against_doubling(n, is_riccati, seconds, seed=0):
    """Our residual is the relative difference of the two results."""
    jax, ours = framework("jax")
    a, b = random_matrices(2, n, n, seed=seed)
    a, inputs = a * RADIUS / abs(np.linalg.eigvals(a)).max(), max(1, n // 4)
    others = (b[:, :inputs], np.eye(n), np.eye(inputs)) if is_riccati else (np.eye(n),)

    def loop(solver):
        both = jax.value_and_grad(lambda a: solver(a, *map(jax.numpy.asarray, others)).trace())

        def step(k, total):
            value, gradient = both(a * (1 - 1e-6 * k))
            return total + value + gradient

        compiled = jax.jit(lambda total: jax.lax.fori_loop(0, STEPS, step, total))
        return lambda: np.asarray(compiled(0 * a))

    solvers = (ours.solve_discrete_lyapunov, ours.solve_discrete_are)[is_riccati], doubling_solvers(jax)[is_riccati]
    (time, found), (their_time, expected) = timed_in_turns(list(map(loop, solvers)), seconds)
    return Measurement(time / STEPS, their_time / STEPS, abs(found - expected).max() / abs(expected).max(), None)
