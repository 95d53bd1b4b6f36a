"""Imports point one way, and only the speed-ups know a back end."""

import ast
import graphlib
import re
from pathlib import Path

import pytest

import rpss_jax

PACKAGE = Path(rpss_jax.__file__).parent
# Each may import only from those before it.
LAYERS = [
    "_status",
    "_jax",
    "_base",
    "_problem",
    "_result",
    "neighbourhoods",
    "_solvers",
    "_run",
    "_post",
    "_api",
    "problems",
    "_front_ends",
    "plot",
    "_cli",
    "__main__",
]
FILES = {
    ".".join(file.relative_to(PACKAGE).with_suffix("").parts).removesuffix(".__init__"): file
    for file in PACKAGE.rglob("*.py")
    if file != PACKAGE / "__init__.py"
}


def imports(module):
    """The package's own modules that `module` imports."""
    found = set()
    for node in ast.walk(ast.parse(FILES[module].read_text())):
        if isinstance(node, ast.ImportFrom) and node.module.startswith("rpss_jax"):
            for name in node.names:
                whole = f"{node.module}.{name.name}".removeprefix("rpss_jax.")
                found.add(whole if whole in FILES else whole.rpartition(".")[0])
    return found - {""}


def layer(module):
    return module.split(".")[0]


def test_imports_point_down():
    pairs = [(module, other) for module in FILES for other in imports(module)]
    assert len(pairs) > len(FILES)
    assert [
        pair for pair in pairs if LAYERS.index(layer(pair[0])) < LAYERS.index(layer(pair[1]))
    ] == []


def test_no_imports_go_round_in_a_circle():
    order = graphlib.TopologicalSorter({module: imports(module) for module in FILES})
    assert set(order.static_order()) == set(FILES)


def test_the_speedups_enter_through_the_hooks_alone():
    def is_a_speedup(module):
        return module.startswith("_run.speedups")

    users = [module for module in FILES if any(map(is_a_speedup, imports(module)))]
    assert users and all(map(is_a_speedup, users))


def test_unstable_interfaces_are_used_in_one_folder():
    unstable = re.compile(
        r"jax\.(_src|extend|interpreters|experimental|monitoring)|import jaxlib|xla_"
    )
    users = {layer(module) for module, file in FILES.items() if unstable.search(file.read_text())}
    assert users == {"_jax"}


def test_the_users_process_is_left_as_it_is():
    text = {module: file.read_text() for module, file in FILES.items()}
    assert [
        name for name in text if re.search(r"^import dis\b|gc\.(disable|freeze)", text[name], re.M)
    ] == []
    assert sorted(name for name in text if "except KeyboardInterrupt" in text[name])[::-1] == [
        "_run.interrupts",
        "_cli.command",  # which turns it into an exit code
    ]


@pytest.mark.parametrize("folder", ["_problem", "_solvers"])
def test_no_solver_or_check_knows_a_back_end(folder):
    text = "".join(file.read_text() for module, file in FILES.items() if layer(module) == folder)
    assert text and not re.findall(r'default_backend|"cpu"|"gpu"|xla_|jax\.experimental', text)


def test_the_map_names_every_layer():
    page = (Path(__file__).parents[1] / "docs" / "contributing.md").read_text()
    assert [name for name in LAYERS[:-1] if f"`{name}" not in page] == []
    named = re.findall(r"`(_\w+/[\w/]+\.py)`", page)
    assert named and [name for name in named if not (PACKAGE / name).exists()] == []
