"""The `rpss-jax` command-line program."""

from rpss_jax._cli.command import main

__all__ = ["main"]
