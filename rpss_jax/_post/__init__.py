"""Computations after a search: error bars, intervals, polish, and derivatives of the answer."""
