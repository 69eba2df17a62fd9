"""Hidden health in continuous time."""
