"""A digest of the code that gives a solver its meaning. Unlike a version, it keeps itself."""

import hashlib
from pathlib import Path

_PARTS = (
    "_base",
    "_problem",
    "_solvers",
    "_running",
    "_speedups",
    "_status.py",
    "neighbourhoods.py",
)


def _digest() -> str:
    package, state = Path(__file__).parents[1], hashlib.sha256()
    paths = [package / part for part in _PARTS]
    files = sorted(file for path in paths for file in [path, *path.rglob("*.py")] if file.is_file())
    for file in files:
        state.update(file.read_bytes())
    return state.hexdigest()[:32] if files else ""


# Read at the import, since an upgrade may replace the files while this code still runs.
# It is empty where the package comes without its source.
CODE_TAG = _digest()
