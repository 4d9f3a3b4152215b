"""The `thickbrick-coffea` command and its configuration."""
