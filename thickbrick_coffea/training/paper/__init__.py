"""The paper's algorithm 1, on binned sums, with a kernel, and one step for each pass."""
