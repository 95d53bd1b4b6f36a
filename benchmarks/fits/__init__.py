"""The speed and the answers of fits, beside their peers."""
