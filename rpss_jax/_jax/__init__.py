"""This package holds every use of a private or unstable interface of JAX and XLA.

`interfaces.is_tested` is the only check of JAX's version. On a newer JAX than it allows, the
package runs the reference loop, sets no compiler option, rewrites no trace and caches no program on
disk. It then relies only on reading and calling a trace through `jax.extend.core`.
"""
