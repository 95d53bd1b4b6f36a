"""What `rpss.tune` gains over Table 1's values, on functions that it never saw."""

import dataclasses

import jax

import rpss_jax as rpss
from benchmarks.common import print_machine, print_table

TRAINING = [("goldstein-price", 2), ("hartmann3", 3), ("rastrigin", 4), ("rosenbrock", 4)]
HELD_OUT = [("branin", 2), ("shekel5", 4), ("dixon-price", 5), ("zakharov", 6)]
REPEATS = 3


def family(names: list[tuple[str, int]]) -> list[rpss.problems.Problem]:
    """With each minimum moved, because the paper's restart favours the origin."""
    return [rpss.problems.get(name, size).moved(seed) for seed, (name, size) in enumerate(names)]


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    print_machine()
    outcomes = [
        rpss.tune(family(TRAINING), "paper-rpss", held_out=family(HELD_OUT), seeds=16, seed=seed)
        for seed in range(REPEATS)
    ]
    scores = ("training_baseline", "training_score", "baseline", "score")
    print_table(
        "Targets reached by paper-rpss",
        ["seed", "training, Table 1", "training, tuned", "held out, Table 1", "held out, tuned"],
        (
            [seed, *(f"{getattr(tuned, name):.1%}" for name in scores)]
            for seed, tuned in enumerate(outcomes)
        ),
    )
    solvers = [
        dataclasses.asdict(each) for each in (rpss.PaperRPSS(), *(t.solver for t in outcomes))
    ]
    print_table(
        "The settings that changed",
        ["setting", "Table 1", *(f"seed {seed}" for seed in range(REPEATS))],
        (
            [f"`{name}`", *(f"{solver[name]:g}" for solver in solvers)]
            for name in solvers[0]
            if len({solver[name] for solver in solvers}) > 1
        ),
    )


if __name__ == "__main__":
    main()
