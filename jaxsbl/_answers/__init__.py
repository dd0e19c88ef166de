"""Running a solver, and what its finished run says about x."""
