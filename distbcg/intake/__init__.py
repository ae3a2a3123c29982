"""What users hand us: arguments and the options database."""
