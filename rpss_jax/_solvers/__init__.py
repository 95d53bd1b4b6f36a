"""The optimization methods. Each advances one start, and knows nothing of how starts are run."""
