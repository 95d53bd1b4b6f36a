"""How often `success` is claimed where there is no minimum."""
