"""Grouping points: neighbours, k-means, archetypes and communities."""
