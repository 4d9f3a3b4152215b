"""Where an event goes: its bin of x, its slice of the score, and its fold."""
