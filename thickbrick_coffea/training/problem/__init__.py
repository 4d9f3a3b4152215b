"""What is trained on: the simulation by fold and process, smoothed, and the fit that it enters."""
