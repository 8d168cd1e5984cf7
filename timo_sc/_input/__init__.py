"""Reading and checking what the user passes in: arguments, time labels, cell labels, embeddings, expression."""
