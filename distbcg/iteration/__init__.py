"""One solve: batches of groups, a group's restarts, and the loop that all methods share."""
