"""Training on a score with several outputs, from the events that pass 1 kept."""
