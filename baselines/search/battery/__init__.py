"""The exact search of a small fleet beside one battery."""
