"""The release number. It is plain code so that a copy shipped to workers knows it too."""

import time

__version__ = "1.0.0"
#: A user's module that is newer than this was edited while the process ran.
IMPORTED_AT = time.time()
