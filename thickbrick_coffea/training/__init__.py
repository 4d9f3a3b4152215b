"""`train`: its options, the cross-validation, the choice among candidates, and the result."""
