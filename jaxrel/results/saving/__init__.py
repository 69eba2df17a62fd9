"""The saved format, and what makes two runs the same."""
