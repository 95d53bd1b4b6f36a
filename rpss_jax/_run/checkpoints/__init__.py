"""Save a plain call as it runs, and resume it from the file."""
