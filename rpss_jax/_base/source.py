"""A digest of the package's source, which names its compiled programs and working states."""

import hashlib
from pathlib import Path


def _digest() -> str:
    files, state = sorted(Path(__file__).parents[1].rglob("*.py")), hashlib.sha256()
    for file in files:
        state.update(file.read_bytes())
    return state.hexdigest()[:32] if files else ""


# Read at the import, since an upgrade may replace the files while this code still runs.
# It is empty where the package comes without its source.
CODE_TAG = _digest()
