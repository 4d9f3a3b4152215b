"""The fit that the user will run: its templates, its channels and its significance."""
