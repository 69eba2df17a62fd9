"""The kinds of event in a log."""

# Codes follow the order of events at one time. The gap that ends at START was not observed.
PAD, START, FAILURE, PM, REPLACE, END = range(6)
CHANGE = 6  # no event: a row that a regression adds where a covariate changes, and that users never see
INSPECTION = 8  # plus the grade that was read, from 0 for the best. It comes before any other event at its time.
EVENT_WORDS = ("", "start", "failure", "pm", "replace", "end", "", "", "inspection")
