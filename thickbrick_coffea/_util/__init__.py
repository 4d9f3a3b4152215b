"""Helpers that know no physics: arrays, errors, names, printed tables."""
