"""The kinds of event in a log."""

# Codes follow the order of events at one time. The gap that ends at START was not observed.
PAD, START, FAILURE, PM, REPLACE, END = range(6)
CHANGE = 6  # no event: a row that a regression adds where a covariate changes, and that users never see
EVENT_WORDS = ("", "start", "failure", "pm", "replace", "end")
