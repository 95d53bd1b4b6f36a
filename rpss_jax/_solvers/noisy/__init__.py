"""Minimization of a function whose value differs from call to call (`noisy=True`).

- `run` is one run of an evolution strategy, which repeats its evaluations as the noise demands.
- `contest` restarts it for "rpss": the best run, the champion, meets one challenger after another.
- `search` defines the solver, which makes a single run or holds that contest.
"""
