"""The compiled loops that score a block of columns."""
