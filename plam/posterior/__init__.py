"""The posterior over structures: its priors, its sampler, and what is read from the draws.

    z = ordinary terms + Σⱼ fⱼ(xⱼ) + background + noise

z is the family's latent normal response, and each fⱼ is zero, a line or a curve. The background, a tiny
slope on every column, is that of Zhou, Carbonetto and Stephens (2013). Throughout, rows are *whitened*:
multiplied by the root of their precision, so that the noise has one variance σ².
"""
