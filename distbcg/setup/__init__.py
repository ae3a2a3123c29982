"""What is built from A and M and kept between solves, and when that is stale."""
