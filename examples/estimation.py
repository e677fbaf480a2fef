"""Estimates two parameters of a New Keynesian model, by gradient ascent on its Kalman likelihood under `jit`.

The variables are inflation, output, the interest rate, and two shocks. Inflation and output are observed.
"""

import jax
import jax.numpy as jnp

from starsylv.jax import solve_discrete_are, solve_quadratic

jax.config.update("jax_enable_x64", True)
TRUTH, PERIODS, NOISE = jnp.array([0.2, 0.8]), 2000, 0.1
OBSERVED, SHOCKS = jnp.eye(5)[:2], jnp.eye(5)[:, 3:]


def state_space(parameters):
    """y[t] = P y[t-1] + G e[t]"""
    slope, persistence = parameters
    lead = jnp.zeros((5, 5)).at[:2, :2].set(jnp.array([[-0.99, 0], [-1, -1]]))
    current = jnp.array([[1, -slope, 0, 0, -1], [0, 1, 1, -1, 0], [-1.5, 0, 1, 0, 0], [0, 0, 0, 1, 0], [0, 0, 0, 0, 1]])
    p = solve_quadratic(lead, current, jnp.diag(jnp.array([0, 0, 0, -persistence, -0.5])))
    return p, jnp.linalg.solve(current + lead @ p, SHOCKS)


def simulate(key):
    (p, g), (shocks, noise) = state_space(TRUTH), jax.random.normal(key, (2, PERIODS, 2))
    states = jax.lax.scan(lambda y, e: (p @ y + g @ e,) * 2, jnp.zeros(5), shocks)[1]
    return states @ OBSERVED.T + NOISE * noise


def log_likelihood(parameters, data):
    """Its mean over the periods, from the steady state of the filter."""
    (p, g), noise = state_space(parameters), NOISE**2 * jnp.eye(2)
    kalman = solve_discrete_are(p, OBSERVED, g @ g.T, noise, dual=True, full_output=True)

    def predict(state, observation):
        surprise = observation - OBSERVED @ state
        return p @ state + kalman.gain @ surprise, surprise

    surprises = jax.lax.scan(predict, jnp.zeros(5), data)[1]
    covariance = OBSERVED @ kalman.X @ OBSERVED.T + noise
    return jax.scipy.stats.multivariate_normal.logpdf(surprises, jnp.zeros(2), covariance).mean()


@jax.jit
def estimate(data):
    """The parameters stay between 0 and 1, as the logistic function of those that move."""
    ascent = jax.grad(lambda logits: log_likelihood(jax.nn.sigmoid(logits), data))
    return jax.nn.sigmoid(jax.lax.fori_loop(0, 200, lambda _, logits: logits + 0.3 * ascent(logits), jnp.zeros(2)))


found = estimate(simulate(jax.random.key(0)))
for name, value, truth in zip(("slope of the Phillips curve", "persistence of demand"), found, TRUTH, strict=True):
    print(f"{name:28} {value:.3f} for {truth:.3f}")
