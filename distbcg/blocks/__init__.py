"""Distributed blocks of vectors: storage, products, preconditioning, QR and all reductions."""
