"""How a candidate enters the model: a file for each kind of term."""

from plam.terms.cyclic import CyclicBasis
from plam.terms.expansion import expand_terms
from plam.terms.factor import NO_BASIS, FactorBasis
from plam.terms.line import LineBasis
from plam.terms.pair import PairBasis
from plam.terms.spline import SplineBasis
from plam.terms.term import Basis, State, Term, Terms

__all__ = [
    "NO_BASIS",
    "Basis",
    "CyclicBasis",
    "FactorBasis",
    "LineBasis",
    "PairBasis",
    "SplineBasis",
    "State",
    "Term",
    "Terms",
    "expand_terms",
]
