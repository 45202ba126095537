"""The Set up page: the rig, the plan and the checks."""
