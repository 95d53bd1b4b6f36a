"""The public entry points, which turn a call's keywords into a search and return its result."""
