"""The loop that advances many starts, its launchers, and the runner of the later stages."""
