"""From a course to its metacells, and to the populations that stand in for cell types."""
