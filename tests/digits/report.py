"""The table of digits on the limits page: `python -m tests.digits.report`.

For each size of the data, in units of their noise, it gives the worst errors over the
seeded processes of that size. float64 is compared with high precision, by its value and
its score along a random direction. float32 is compared with float64 on the same rounded
inputs, by its value and its gradient through `Transform`.
"""

import collections
import dataclasses

import jax
import numpy as np

import jaxvarma as jv
from tests.digits import cases, exact
from tests.digits.test_unit_roots import distance, through

SEED, COUNT, ROWS = 7, 60, 100
SIZES = 1e2, 1e3, 1e4, 1e6, 1e8, np.inf
TRANSFORMS = {
    "arma": jv.Transform(5, 2, mean=False),
    "var": jv.Transform(3, 0, 2, mean=False),
}
METHODS = "kalman", "css", "cholesky"


def errors(transform, params, y, rng):
    """Each method's errors in float64, and the default's in float32; inf if refused."""
    direction = jax.tree.map(lambda x: rng.normal(size=np.shape(x)), params)
    direction = exact.flat(dataclasses.replace(direction, mean=0 * direction.mean))
    value, slope = exact.loglik(params, y), exact.slope(params, y, direction)
    for method in METHODS:
        try:
            score = exact.flat(jv.score(params, y, method))
            miss = abs(score @ direction - slope) / np.linalg.norm(score)
            yield f"float64 {method}", (abs(jv.loglik(params, y, method) - value), miss)
        except ValueError:
            yield f"float64 {method}", (np.inf, np.inf)
    single = np.float32(transform.unconstrain(params)), np.float32(y)
    for method in METHODS[:2]:
        found = through(transform, method, *single)
        wanted = through(transform, "kalman", *map(np.float64, single))
        misses = abs(float(found[0]) - float(wanted[0])), distance(found[1], wanted[1])
        yield f"float32 {method}", np.nan_to_num(misses, nan=np.inf)


def main():
    jax.config.update("jax_enable_x64", True)
    rng, table = np.random.default_rng(SEED), collections.defaultdict(list)
    for family, transform in TRANSFORMS.items():
        for params, y in cases.draw(family, COUNT, ROWS, SEED):
            size = next(x for x in SIZES if np.abs(y).max() < x)
            for name, misses in errors(transform, params, y, rng):
                table[name, size].append(misses)
    for (name, size), misses in sorted(table.items()):
        kept = np.array([x for x in misses if np.isfinite(x).all()]).reshape(-1, 2)
        value, score = kept.max(0, initial=0)
        print(
            f"{name:17} up to {size:5.0e}: {len(misses):3} cases, "
            f"{len(misses) - len(kept)} refused, value {value:.0e}, score {score:.0e}"
        )


if __name__ == "__main__":
    main()
