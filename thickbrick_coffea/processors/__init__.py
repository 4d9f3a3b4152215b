"""The two passes as coffea processors, and what one chunk returns."""
