"""Mixed-integer linear models: how they are written, how cuts are added, and the process in which they are solved."""
