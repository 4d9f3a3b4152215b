"""Files and URLs: atomic writing, text encodings, versioned formats."""
