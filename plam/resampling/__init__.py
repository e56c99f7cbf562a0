"""The whole fit, repeated on parts of the rows.

Each function is handed `fit`, a picklable function from a design to a model. It should use one thread and
show no bar, since `n_jobs` copies of it run at once.
"""

from plam.resampling.cross_validation import CrossValidation, cross_validate, leave_one_out, score_held_out
from plam.resampling.splitting import split_test
from plam.resampling.subsampling import stability

__all__ = ["CrossValidation", "cross_validate", "leave_one_out", "score_held_out", "split_test", "stability"]
