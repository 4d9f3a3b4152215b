"""What is maximised and reported: the distances, the likelihood, and its second-order form."""
