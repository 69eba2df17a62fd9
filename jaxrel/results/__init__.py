"""The front door: `fit`, and all that its result answers."""
