"""The paper's Tables 3 and 6, measured again, beside the printed figures.

    python -m benchmarks.solvers.paper_tables                    # everything that is not saved yet
    python -m benchmarks.solvers.paper_tables --quick            # the smallest sizes and 10 runs
    python -m benchmarks.solvers.paper_tables --again --methods rpss
    python -m benchmarks.solvers.paper_tables --report           # only print what is saved

Every run is in float64, from one random point in the box, and ends at the success of inequality
(6), at the method's own end, or at the budget. The paper's methods search without bounds, except
on Schwefel's function, which needs them. The default search always has the box.
"""

import argparse
import json
import time
from pathlib import Path

import jax
import numpy as np
from tqdm import tqdm

import rpss_jax as rpss
from benchmarks.common import RESULTS, print_machine, print_table
from benchmarks.solvers import paper_printed as printed
from benchmarks.solvers.instances import TABLE_3, TABLE_6
from benchmarks.solvers.paper_readings import METHODS, READINGS, Entry

TABLE_3_BUDGET = 20_000  # evaluations for each variable
TABLE_6_BUDGET = 1_000_000  # evaluations for each run
ENTRIES = METHODS | READINGS
# In many variables only the reading of inequality (3) lets a phase run longer.
TABLE_3_ENTRIES = [*METHODS, "any-gain"]
# Table 3 again, up to so many variables, at ten times the budget.
LONG, LONG_SIZE = "3-long", 30
LONG_ENTRIES = ["paper-rpss", "walk", "short-steps"]
NAMES = {"6": list(ENTRIES), "3": TABLE_3_ENTRIES, LONG: LONG_ENTRIES}


def one_of(x, which, functions):
    """All the functions of one size in one program, because compiling costs more than running."""
    return jax.lax.switch(which, functions, x)


def search(entry: Entry, group: list, which: int, x0: np.ndarray, budget: int) -> dict:
    """Run `entry` on problem `which` of `group`, once from each row of `x0`."""
    problem = group[which]
    boxed = entry.boxed or problem.name == "schwefel"
    # Infinite bounds change no point, and let boxed and free runs share a program.
    margin = 0 if boxed else np.inf
    result = rpss.minimize_batch(
        one_of,
        x0,
        args=(np.int32(which), [each.fun for each in group]),
        in_axes={"x0": 0, "args": None},
        lower=problem.lower - margin,
        upper=problem.upper + margin,
        method=entry.solver,
        starts=1,
        seed=which + 10 * x0.shape[1],
        target=problem.target,
        max_evals=budget,
    )
    columns = {"success": result.success, "fun": result.fun, "nfev": result.nfev, "nit": result.nit}
    columns["spent"] = result.status == rpss.Status.MAX_EVALS
    return {name: np.asarray(column).tolist() for name, column in columns.items()}


class Saved:
    """One method's runs in one table, written to disk after each instance."""

    def __init__(self, folder: Path, table: str, name: str):
        self.path = folder / f"table-{table}-{name}.json"
        self.runs = json.loads(self.path.read_text()) if self.path.exists() else {}

    def add(self, key: str, runs: dict) -> None:
        self.runs[key] = runs
        self.path.parent.mkdir(parents=True, exist_ok=True)
        draft = self.path.with_suffix(".draft")
        draft.write_text(json.dumps(self.runs))
        draft.replace(self.path)

    def column(self, field: str, keys: list[str]) -> np.ndarray | None:
        """The `field` of every run of these instances, or None unless all are done."""
        if all(key in self.runs for key in keys):
            return np.concatenate([self.runs[key][field] for key in keys])
        return None


def instances(table: str, quick: bool) -> list[tuple[str, int, bool]]:
    """Label, size and whether the minimum is moved."""
    if table == "6":
        return [(label, problem.lower.size, False) for label, problem in TABLE_6]
    return [
        (label, problem.lower.size, moved)
        for label, problem in TABLE_3
        for moved in ((False,) if table == LONG else (False, True))
        if problem.lower.size <= (10 if quick else LONG_SIZE if table == LONG else np.inf)
    ]


def key_of(label: str, size: int, moved: bool) -> str:
    return f"{label} {size}" + " moved" * moved


def measure(table: str, names: list[str], folder: Path, quick: bool) -> None:
    runs = 1 if table != "6" else 10 if quick else 100
    saved = {name: Saved(folder, table, name) for name in names}
    # Size by size, so that entries which differ only in numbers share a compiled program.
    work = [
        (name, label, size, moved)
        for label, size, moved in instances(table, quick)
        for name in names
        if key_of(label, size, moved) not in saved[name].runs
    ]
    work.sort(key=lambda job: job[2])
    for name, label, size, moved in (bar := tqdm(work, f"Table {table}", mininterval=2)):
        bar.set_postfix_str(f"{name}, {key_of(label, size, moved)}", refresh=False)
        peers = {
            each: problem
            for each, problem in (TABLE_6 if table == "6" else TABLE_3)
            if problem.lower.size == size
        }
        which, group = list(peers).index(label), list(peers.values())
        if moved:
            group[which] = group[which].moved(seed=which + 10 * size)
        box = group[which].lower, group[which].upper
        x0 = np.random.default_rng([size, which, 1]).uniform(*box, (runs, size))
        budget = (
            TABLE_6_BUDGET if table == "6" else TABLE_3_BUDGET * size * (10 if table == LONG else 1)
        )
        began = time.process_time()
        found = search(ENTRIES[name], group, which, x0, budget)
        saved[name].add(key_of(label, size, moved), found | {"cpu": time.process_time() - began})


def report_table_3(folder: Path, quick: bool, moved: bool, table: str = "3") -> None:
    def cell(name: str, label: str) -> str:
        keys = [
            key_of(*each)
            for each in instances(table, quick)
            if each[2] == moved and label in (each[0], "all")
        ]
        if (success := saved[name].column("success", keys)) is None:
            return ""
        return f"{success.sum()}; {figure(saved[name].column('fun', keys).mean())}"

    saved = {name: Saved(folder, table, name) for name in NAMES[table]}
    rows = []
    for label in printed.TABLE_3:
        rows.append([label, *(cell(name, label) for name in saved)])
        if not moved and table != LONG:
            pairs = [f"*{count}; {figure(mean)}*" for count, mean in printed.TABLE_3[label]]
            rows.append(["*printed*", *pairs, "", ""])
    every = [key_of(*each) for each in instances(table, quick) if each[2] == moved]
    spent = [each.column("spent", every) for each in saved.values()]
    rows.append(["budget spent", *("" if each is None else each.sum() for each in spent)])
    title = (
        f"Table {table}{', minima moved' * moved}: successes; mean value. {len(every)} instances."
    )
    print_table(title, ["", *(ENTRIES[name].title for name in saved)], rows)


def report_table_6(folder: Path, names: list[str], title: str) -> None:
    def cell(saved: Saved, key: str) -> str:
        if (success := saved.column("success", [key])) is None:
            return ""
        if not success.any():
            return "0"
        nfev, nit = (saved.column(field, [key])[success].mean() for field in ("nfev", "nit"))
        return f"{success.sum()}; {nfev:,.0f}; {nit:,.0f}"

    keys = [key_of(*each) for each in instances("6", quick=False)]
    rows = []
    for name in names:
        saved = Saved(folder, "6", name)
        spent = saved.column("spent", keys)
        cells = [cell(saved, key) for key in keys]
        rows.append([ENTRIES[name].title, *cells, "" if spent is None else spent.sum()])
        if name in printed.TABLE_6:
            pairs = [f"*{count}; {nfev:,}*" for count, nfev in printed.TABLE_6[name]]
            rows.append(["*printed*", *pairs, ""])
    title += ": successes; their mean evaluations; their mean iterations."
    print_table(title, ["", *(label for label, _ in TABLE_6), "budget spent"], rows)


def figure(value: float) -> str:
    return f"{value:.2f}" if value < 100 else f"{value:,.0f}" if value < 1e6 else f"{value:.1e}"


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--methods", nargs="+", choices=ENTRIES, default=list(ENTRIES))
    parser.add_argument("--tables", nargs="+", choices=NAMES, default=list(NAMES))
    parser.add_argument("--quick", action="store_true", help="up to 10 variables, and 10 runs")
    parser.add_argument("--again", action="store_true", help="drop what is saved of these methods")
    parser.add_argument("--report", action="store_true", help="print what is saved; run nothing")
    parser.add_argument("--results", type=Path, default=RESULTS, help="the folder to save under")
    options = parser.parse_args()
    folder = options.results / ("paper-quick" if options.quick else "paper")

    print_machine()
    print(f"Evaluations a run: {TABLE_3_BUDGET:,}n in Table 3, {TABLE_6_BUDGET:,} in Table 6.")
    print(f"Results are in {folder}.")
    for table in [] if options.report else options.tables:
        names = [name for name in options.methods if name in NAMES[table]]
        for name in names if options.again else []:
            Saved(folder, table, name).path.unlink(missing_ok=True)
        with jax.enable_x64(True):
            measure(table, names, folder, options.quick)

    if "3" in options.tables:
        report_table_3(folder, options.quick, moved=False)
        report_table_3(folder, options.quick, moved=True)
    if LONG in options.tables:
        report_table_3(folder, options.quick, moved=False, table=LONG)
    if "6" in options.tables:
        report_table_6(folder, list(METHODS), "Table 6")
        report_table_6(folder, list(READINGS), "Table 6 under other readings of RPSS")
    files = [json.loads(path.read_text()) for path in folder.glob("*.json")]
    seconds = sum(runs["cpu"] for file in files for runs in file.values())
    print(f"\nThe saved runs took {seconds / 60:.1f} CPU-minutes.")


if __name__ == "__main__":
    main()
