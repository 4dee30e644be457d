"""One pass in one process: read batches, reduce them to rows, and fit."""
