"""Tree search: the node pool, with a folder for each kind of node."""
