"""One loop that advances many starts, and the launchers that call it."""
