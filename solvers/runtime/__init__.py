"""Running a solver on a camera's frames: the steps around it, and the plan that holds both."""
