"""A formula and a table joined: arrays, labels and learnt state."""

from plam.design.build import build_design
from plam.design.candidate_spec import Kind
from plam.design.candidates import Candidates
from plam.design.design import Design
from plam.design.encoder import Encoded, Encoder

__all__ = ["Candidates", "Design", "Encoded", "Encoder", "Kind", "build_design"]
