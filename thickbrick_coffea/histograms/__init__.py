"""What the passes fill: sums by dataset, for training and for the templates."""
