"""The front door: `fit` and its result, model choice, and studies."""
