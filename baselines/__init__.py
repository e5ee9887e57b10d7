"""The built-in methods, and the searches that solve them and any formulation of a user's."""
