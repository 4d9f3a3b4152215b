"""The method on sums and arrays. Nothing here knows of coffea, dask or files of events."""
