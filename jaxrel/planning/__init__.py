"""A calendar of work for a whole fleet, under limits by period."""
