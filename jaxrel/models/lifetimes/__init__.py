"""Models of parts that fail once, built from lifetime laws."""
