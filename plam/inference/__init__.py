"""What follows once the structure is chosen: smoothing, covariance and lack of fit."""
