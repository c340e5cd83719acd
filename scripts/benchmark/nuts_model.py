"""The paper's model in NumPyro, and a chain of NUTS that can be run in turns.

It takes nothing from the package but the edges, the prior's constants and the basis. XLA gains
little from threads at this size, so each chain has a process and a core of its own.
"""

import time
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from jax.flatten_util import ravel_pytree
from numpyro.distributions import Gamma, Normal
from numpyro.infer import NUTS
from numpyro.infer.util import initialize_model

from scripts.benchmark.nuts_inputs import Arrays, Inputs

# These two hand-written derivatives nearly halve the cost of a gradient on a CPU.


@jax.custom_jvp
def softplus(x: jax.Array) -> jax.Array:
    return jnp.maximum(x, 0) + jnp.log(1 + jnp.exp(-jnp.abs(x)))


softplus.defjvps(lambda change, _, x: change / (1 + jnp.exp(-x)))


def pair_products(regions: int) -> Callable[[jax.Array], jax.Array]:
    """From [subjects, regions, rank] to [subjects, pairs], with no scatter in its derivative."""
    first, second = np.triu_indices(regions, 1)
    pair = np.zeros((regions, regions), np.int32)
    pair[first, second] = pair[second, first] = np.arange(len(first))
    apart = 1 - np.eye(regions, dtype=np.float32)

    @jax.custom_vjp
    def products(rows: jax.Array) -> jax.Array:
        return (rows @ rows.mT).reshape(len(rows), -1)[:, first * regions + second]

    products.defvjp(
        lambda rows: (products(rows), rows), lambda rows, pull: ((pull[:, pair] * apart) @ rows,)
    )
    return products


def make_model(given: Inputs) -> Callable[[], None]:
    """Non-centred: every site but tau is standard normal."""
    subjects, pairs = given.edges.shape
    products = pair_products(given.regions)
    step = np.arange(given.dictionary)
    rank = given.rank
    size = given.dictionary

    def standard(name: str, *shape: int) -> jax.Array:
        return numpyro.sample(name, Normal().expand(shape).to_event())

    def model() -> None:
        prior = Gamma(given.a * given.q ** (3 * step), given.q ** (2 * step))
        tau = numpyro.sample("tau", prior.to_event())
        z = given.mu_z + given.sigma_z * standard("z", pairs)
        g = standard("g", given.regions, size) / jnp.sqrt(tau)
        w = standard("w", size, rank, len(given.basis))
        mean = jnp.einsum("vk,kri->ivr", g, w @ given.basis)
        predictor = z + products(mean + standard("y", subjects, given.regions, rank))
        numpyro.factor("edges", (given.edges * predictor - softplus(predictor)).sum())
        for name, value in (("shared", z), ("loadings", g), ("curves", w)):
            numpyro.deterministic(name, value)

    return model


class Chain:
    """One chain, from a position in the unconstrained sites."""

    def __init__(
        self, given: Inputs, start: Arrays, spread: Arrays, warmup: int, seed: int
    ) -> None:
        key = jax.random.key(seed)
        _, potential, results, _ = initialize_model(key, make_model(given))
        self._potential = jax.jit(potential)
        self._results = jax.jit(results)
        self._warmup = warmup
        masses, _ = ravel_pytree(spread)
        # The warm-up's trees are capped at 255 steps, which bounds its time.
        kernel = NUTS(potential_fn=potential, inverse_mass_matrix=masses, max_tree_depth=(8, 10))
        self._state = kernel.init(key, warmup, {name: jnp.asarray(x) for name, x in start.items()})
        self._step = (
            jax.jit(lambda state: kernel.sample(state, (), {})).lower(self._state).compile()
        )
        jax.block_until_ready(self._results(self._state.z))

    def log_density(self, sites: Arrays) -> float:
        return -float(self._potential(sites))

    def _move(self) -> float:
        started = time.perf_counter()
        self._state = jax.block_until_ready(self._step(self._state))
        return time.perf_counter() - started

    def warm_up(self) -> float:
        """Gives the seconds that it took."""
        return sum(self._move() for _ in range(self._warmup))

    def sample(self, seconds: float) -> list[Arrays]:
        """Draws for about so long, each with its cost and the sampler's own account of it."""
        draws: list[Arrays] = []
        while seconds > 0:
            cost = self._move()
            seconds -= cost
            state = self._state
            draw = self._results(state.z) | {"seconds": cost, "steps": state.num_steps}
            draw |= {"diverged": state.diverging, "acceptance": state.accept_prob}
            draws.append({name: np.asarray(x) for name, x in draw.items() if name not in state.z})
        return draws
