"""The discrete problem: spaces, operators, preconditioners and the solver."""
