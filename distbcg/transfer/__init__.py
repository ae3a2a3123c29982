"""CᴴA⁻¹B from solves of low accuracy: which to make, and how their batches add up to values and bounds."""
