import json
import sys

import pytest

from benchmarks.solvers import paper_tables
from rpss_jax import problems


@pytest.fixture
def command(tmp_path, monkeypatch, capsys):
    """The benchmark's command, on Branin's function alone."""
    monkeypatch.setattr(paper_tables, "TABLE_6", [("BR", problems.get("branin"))])

    def run(*options):
        fixed = ["--quick", "--tables", "6", "--methods", "nelder-mead", "--results", str(tmp_path)]
        monkeypatch.setattr(sys, "argv", ["paper_tables", *fixed, *options])
        paper_tables.main()
        return capsys.readouterr().out

    return run


def test_saved_runs_are_reported_until_they_are_run_again(command, tmp_path):
    assert "| NM | 10; " in command()
    path = tmp_path / "paper-quick" / "table-6-nelder-mead.json"
    runs = json.loads(path.read_text())
    runs["BR 2"] |= {"success": [True, True, False], "nfev": [10, 30, 999], "nit": [4, 6, 99]}
    path.write_text(json.dumps(runs))
    assert "| NM | 2; 20; 5 |" in command()
    assert "| NM | 10; " in command("--again")
