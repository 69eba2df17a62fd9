"""The law of a fleet's coming failures, with the uncertainty of the estimates in it."""
