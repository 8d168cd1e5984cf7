"""`fit(course, model)` and its parts: maturity, clones, known lineage, space, and the table of diagnostics."""
