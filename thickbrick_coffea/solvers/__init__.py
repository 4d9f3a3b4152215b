"""The paper: its distances, its algorithm 1 (`lloyd`), and other ways to the best cuts."""
