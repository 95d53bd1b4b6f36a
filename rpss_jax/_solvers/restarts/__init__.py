"""Global search by restarting any local method.

- `driver` defines the solver, `Restarts`. Each restart evaluates some samples, descends from the
  best, and is dropped early if it cannot win.
- `state` holds the settings and the state.
- `choosing` records how a restart ended, draws the next one's samples, and stops the search.
- `scheduler` picks the kind of restart: a neighbourhood, a step of basin `hopping`, or a *cloud*,
  which is a run of CMA-ES before the descent.
- `pacing` drops or pauses gradient descents that progress too slowly.
- `swarm` runs CMA-ES beside the descents, on any candidates that they have no use for.
"""
