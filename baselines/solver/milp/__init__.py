"""Mixed-integer linear models: expressions, rows and cuts, and the process in which OR-Tools solves them."""
