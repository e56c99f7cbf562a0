"""The double penalty: its weights, its proximal map, the solver and the path."""
