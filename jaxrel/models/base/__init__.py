"""The contract between models and the engine: `Model`, and the capabilities that one may have."""
