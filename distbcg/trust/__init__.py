"""Why a result can be believed: μ and its proofs, the probe, the stopping rule and verification."""
