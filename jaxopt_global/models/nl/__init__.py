"""AMPL's `.nl` format (Gay, 2005), in text and in binary."""
