"""Restarts of any local method.

The `driver` takes a restart through `choosing`, `sampling` and then, while it descends, `judging`.
The `scheduler` decides its kind: a neighbourhood, a step of `hopping`, or a cloud, which is the
evolution strategy run before a descent. `samples` holds its first points, and `whole` keeps them
apart where variables are rounded. In a wide search the `swarm`, which is the same strategy, takes
the candidates that descents have no use for.
"""
