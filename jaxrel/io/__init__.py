"""Tables in, plain records out."""
