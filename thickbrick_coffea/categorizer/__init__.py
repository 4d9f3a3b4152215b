"""The trained object: score thresholds that depend on x, and their file."""
