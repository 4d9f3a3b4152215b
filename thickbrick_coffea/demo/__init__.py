"""The analysis that `thickbrick-coffea demo` runs, and the synthetic events that it reads."""
