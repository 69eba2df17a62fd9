"""Which layout a table has, and which column plays which role: from structure, values and names."""
