"""A solve that spans several jobs: saving its state, and going on from it."""
