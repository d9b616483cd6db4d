"""What lets one compiled program serve many functions: padded sizes, and executables kept in memory and on disk."""
