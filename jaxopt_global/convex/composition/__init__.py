"""Proves a traced function convex on a box by rules of composition (Grant, Boyd and Ye, 2006), on whole arrays."""
