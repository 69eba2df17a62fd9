"""One self-contained page about a result: the answer first, and then all that an audit needs."""
