"""What is read: filesets, metadata, observables, normalisation, coverage and the cutflow."""
