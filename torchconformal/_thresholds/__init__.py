"""From features and scores to a threshold for each input."""
