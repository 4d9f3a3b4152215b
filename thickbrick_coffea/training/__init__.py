"""`train`: options, calibration, candidates, cross-validation and the result."""
