"""Reading what users keep their data in: arrays, tables, labels, guesses and weights."""
