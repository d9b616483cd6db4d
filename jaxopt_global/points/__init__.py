"""All the roots of a system and all the minimisers of a function, each in a box of its own."""
