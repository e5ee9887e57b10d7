"""Mixed-integer programs on OR-Tools: one file a formulation, one function a family of rows."""
