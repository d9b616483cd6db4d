"""Qualifies a GPU: checks that its certificates are true, and measures its speed. `docs/gpus.md` is the manual."""
