"""Claims under a warranty: a life between a sales lag and a reporting delay, cut short by the cover."""
