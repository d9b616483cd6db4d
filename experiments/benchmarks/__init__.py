"""Speed and step counts, beside peers and printed runs."""
