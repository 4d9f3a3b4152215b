"""Running a pass: `run`, checkpoints, shipping code, and Lloyd's algorithm over the data."""
