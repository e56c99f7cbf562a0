"""A whole fit: its checked options, the model that they give, and what the user is told of it."""
