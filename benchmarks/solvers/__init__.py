"""How well the methods search, beside their peers."""
