"""The sizes past which input is refused, before any memory is taken for it."""

MAX_FORMULA_LENGTH = 1_000_000  # characters
MAX_EXPRESSION_LENGTH = 10_000  # characters in one Python expression
MAX_NESTING = 50  # brackets inside one another
MAX_INTERACTION_ORDER = 8  # variables in one interaction; its coding visits every subset of them
MAX_ORDINARY_COLUMNS = 5_000  # and so ordinary terms, once products and powers are multiplied out
MIN_K = 4  # a cubic has four coefficients
MAX_K = 50
MAX_LEVELS = 1_000
