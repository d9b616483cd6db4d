"""Search that neighbouring instances of a batch share."""
