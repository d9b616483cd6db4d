"""The one way through a solve: its plan, its pipeline, and the two runners of that."""
