"""How quickly calls start, and how the runner scales."""
