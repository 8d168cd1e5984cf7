"""From an AnnData and the arguments to a checked course of arrays. Nothing that is built on it sees an AnnData."""
