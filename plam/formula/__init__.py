"""Formulas: their syntax, their expressions and the ordinary terms. The only importer of patsy."""
