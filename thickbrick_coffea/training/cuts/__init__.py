"""The families of cuts, the requirements that they must meet, and the search within each."""
