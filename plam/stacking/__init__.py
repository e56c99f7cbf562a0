"""The averaged predictor: the posterior mean, stacked with predictors that err in other ways (Breiman 1996).

A posterior is too sure of a few terms when its model is not quite true, as on real data it never is. Every
member is additive, so the stack is one `Average` too.
"""
