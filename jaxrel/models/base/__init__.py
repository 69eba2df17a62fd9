"""The contract between models and the engine."""
