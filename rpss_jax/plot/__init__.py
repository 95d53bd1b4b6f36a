"""Plots of searches and fits, drawn with matplotlib.

Each function draws on `ax`, or on a new figure if none is given. None changes the global style.
"""

from rpss_jax.plot._animation import animation
from rpss_jax.plot._fit import fit
from rpss_jax.plot._landscape import landscape
from rpss_jax.plot._profile import profile
from rpss_jax.plot._progress import convergence, ecdf, waterfall

__all__ = ["animation", "convergence", "ecdf", "fit", "landscape", "profile", "waterfall"]
