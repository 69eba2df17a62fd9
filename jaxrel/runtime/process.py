"""What the command line can vouch for about its own process, before JAX is imported."""


class Process:
    unpatched = False  # no code but ours has run, so the package in memory is that of its files
