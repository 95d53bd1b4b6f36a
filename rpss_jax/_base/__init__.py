"""General helpers for pytrees, random numbers, derivatives and small linear algebra.

They depend on JAX, but know nothing of problems, solvers or results.
"""
