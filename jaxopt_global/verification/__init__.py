"""Whether a function stays above a level: a proof, or a counterexample."""
