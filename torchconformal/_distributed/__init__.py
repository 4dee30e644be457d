"""The same pass over several processes. A single process runs none of this."""
