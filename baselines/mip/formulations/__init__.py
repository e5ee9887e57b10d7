"""One file a formulation. Each subclasses `Problem`, brings its own rows, and has `solve` for the catalogue."""
