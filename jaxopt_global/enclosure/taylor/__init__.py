"""Taylor models on arrays (Berz and Makino, 1998), for programs with much data, loops or linear algebra."""
