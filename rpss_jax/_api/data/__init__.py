"""Conversion of users' arrays, tables, labels, guesses and weights into the inputs of a fit."""
