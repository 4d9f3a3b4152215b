"""The two passes under coffea, and what they need: filesets, clusters, checkpoints."""
