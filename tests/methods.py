"""The rows of the registry that `method=` accepts."""

from jaxvarma.likelihood.registry import KERNELS

METHODS = {name: row for name, row in KERNELS.items() if row.public}
