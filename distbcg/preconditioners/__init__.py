"""M⁻¹: building a preconditioner, and applying it to a block."""
