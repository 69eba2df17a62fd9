"""From a table to an answer in plain words: `analyze`."""
