"""Distributed blocks of vectors: storage, products, QR and all reductions."""
