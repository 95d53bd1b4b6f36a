"""The checked form of a user's problem: flat variables, their transform, and the objective."""
