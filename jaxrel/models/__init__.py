"""The likelihood models."""
