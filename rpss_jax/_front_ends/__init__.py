"""Tools built on `minimize` and the solvers: SciPy and optax adapters, `tune` and `minima`."""
