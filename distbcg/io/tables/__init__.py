"""Tables in text: their cells, their header, their row labels, and whether they list entries."""
