"""The release number. It is plain code so that a copy shipped to workers knows it too."""

__version__ = "1.0.0"
