"""From bytes to typed cells. Nothing here knows what a column means."""
