"""A stored result as the tables that `get` returns and `pl` draws."""
