"""Linear rows, and the corners, vertices and edges of the sets that they bound."""
