"""Saving a plain call as it goes, and resuming it from the file."""
